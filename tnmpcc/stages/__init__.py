"""From a method and a mean field to plans and arrays. Nothing here names a tensor or a space: the method lists them.

`setup` shows the way. From the `options` and the working orbitals it makes a `model`, which has sizes but no numbers,
and `plans` plans its stages. With the `arrays`, each fragment's `bath` and the factors' `correction`, they make a
`system`, whose stages a `runner` evaluates to the accuracy that the `policy` asks for. A `standalone` stage, such as
that of the `natural` orbitals, has integrals of its own.
"""
