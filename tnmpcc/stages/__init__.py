"""From a method and a mean field to plans and arrays. Nothing here names a tensor or a space: the method lists them.

A calculation is a chain of records, each made from those before it:

- The `options` say what is asked for, and the `budget` how much memory there is.
- Unless the user brings a mean field, `hartree_fock` makes one.
- `setup` chooses the orbitals of a solved `mean_field`, with the help of the `natural` orbitals' stage.
- `sizing` turns their numbers, or estimates of them, into a `model`, which has no arrays. `plans` plans its stages.
- The `constants` are the `arrays` of integrals, the factors from their `fitting`, and each fragment's `bath`.
- A `system` binds the plans to those, and keeps the factors' `correction` up to date.

A `runner` evaluates each stage, to the accuracy that the `policy` asks for. A `standalone` stage has integrals of its
own. The `journal` tells the user what happens, with a line of `status`.
"""
