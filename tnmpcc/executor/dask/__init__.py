"""Plans on a Dask cluster.

A `cluster` holds arrays in shards, and sends large arguments in `parcels`. `remote` submits a plan's rounds, and
`tasks` are what the workers run for them, with the `allocator` set to reuse memory.
A tensor that is too bulky for one worker stays in parts, of which `windows` reads what a step needs from the `peers`,
which answer through a `plugin`.

Each worker computes its own share of the integrals, keeps one range of their auxiliary index, and takes a part of every
loop. The client sends amplitudes and matrices, and solves the fragment's problem itself. Dask recomputes what a lost
worker held, and an evaluation that was reading from it starts again.
"""
