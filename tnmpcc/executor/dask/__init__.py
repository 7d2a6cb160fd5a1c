"""Plans on a Dask cluster.

A `cluster` holds arrays in shards, and sends large arguments in `parcels`. `remote` submits a plan's rounds, and
`tasks` are what the workers run for them, with the `allocator` set to reuse memory.
A tensor that is too bulky for one worker stays in parts, of which `windows` reads what a step needs from the `peers`,
which answer through a `plugin`.
"""
