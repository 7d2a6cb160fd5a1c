"""The `tnmpcc` command, a thin layer over the Python API.

`commands` takes the parsed `arguments`, builds the `inputs`, and gives the exit `status`. It runs `jobs`; or else
`hartree_fock`, and then MPCC or an `optimization`. `values` parses the flags' text, and `printing` has the output,
which begins with the `subject`. `tiles` has what differs with `--tiles`.
"""

from .commands import main

__all__ = ["main"]
