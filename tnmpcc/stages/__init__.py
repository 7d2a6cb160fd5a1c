"""From options to plans and arrays. A stage is one plan that a solver runs: environment, downfolding, fragment, energy.

`setup` shows the way. From the `options` and the user's `equations` and `inputs` it makes a `model`, which has sizes
but no numbers. `formulations` says what each stage computes, and `plans` plans them all, with a `bath` if that pays.
With the `arrays`, they make a `system`, whose factors `checker` can test and the exact `correction` makes up for.
`once` has what runs before and after the iterations.
"""
