"""One call from molecules to a CCSD(T) energy or energy difference. This is a thin layer over `tiles`.

The `functions` check a `request`, and make a `species` of each molecule. `balance` refuses a reaction whose two sides
do not match, and `parts` cuts a complex in two. `running` takes the species in turn. The `calculation` of one has its
tiles, and for the basis-set `limit` also `mp2` in two larger bases. What is finished is `stored`. The `results` print
as tables, and give `qcschema`. `forecast` says beforehand what a job will cost.
"""

from .functions import energy, interaction, reaction
from .results import Difference, Energy

__all__ = ["Difference", "Energy", "energy", "interaction", "reaction"]
