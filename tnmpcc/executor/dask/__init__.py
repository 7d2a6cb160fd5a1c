"""Plans on a Dask cluster.

A `cluster` holds arrays in shards. `remote` submits a plan's rounds, and `tasks` are what the workers run for them.
"""
