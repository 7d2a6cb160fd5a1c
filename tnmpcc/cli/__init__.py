"""The `tnmpcc` command, a thin layer over the Python API.

`commands` takes the parsed `arguments`, builds the `molecule`, lets `sizing` estimate
what it needs, runs `hartree_fock`, and prints the result. `values` parses the text of the flags.
"""

from .commands import main

__all__ = ["main"]
