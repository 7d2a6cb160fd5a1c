"""From options to plans and arrays. A stage is one plan that a solver runs: environment, downfolding, fragment, energy.

`setup` shows the way. From the `options` and the user's `equations` it makes a `model`, which has sizes but no numbers.
`formulations` says what each stage computes, and `planning` plans them all within the `memory`, with a `bath` if that
pays, unless it can `reuse` earlier plans. With the `arrays`, they make a `system`. `estimates` stops after the plans,
and `checker` tests a system's factors.
"""
