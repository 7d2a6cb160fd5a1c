"""What `--tiles` changes in the commands."""

from __future__ import annotations

import argparse
import sys
from typing import Any

from ..errors import InputError
from ..stages.sizing.estimate import TriplesWish
from ..tiles import Tiled
from ..tiles.calculation import progress_line
from .printing import tell
from .values import NONE

_NO_DERIVATIVES = "there are no exact derivatives for tiles"
_NO_AVAS = "a tile's orbitals follow from its atoms, --natural and --domain"
_REFUSED = {
    **dict.fromkeys(["dipole", "gradient"], _NO_DERIVATIVES),
    **dict.fromkeys(["avas_labels", "avas_threshold", "minao"], _NO_AVAS),
    **dict.fromkeys(["factors", "objective"], "tiles are small, and always run on DF integrals in the fastest order"),
    **dict.fromkeys(["molden", "profile"], "it is for a single calculation, and each tile is one of its own"),
    "energy": "tiles always count MP2's energy, and each one's gain over it",
    "fragment_triples": "with --triples, each tile takes (T) in its own fragment",
    "workers": "each worker runs whole tiles, so it needs the memory of one",
}


def check_flags(arguments: argparse.Namespace) -> None:
    if not arguments.tiles:
        if arguments.accuracy:
            raise InputError("--accuracy is that of --tiles. Without tiles, give --natural.")
        if arguments.site:
            raise InputError("--site picks some of the --tiles, so give that too. Without tiles, give --fragment.")
        return
    if arguments.command == "optimize":
        raise InputError(_NO_DERIVATIVES)
    if arguments.natural == NONE:
        raise InputError("--natural none does not go with --tiles: a tile's virtual orbitals are all natural ones")
    for name, reason in _REFUSED.items():
        if (value := getattr(arguments, name, None)) is not None and value is not False:
            raise InputError(f"--{name.replace('_', '-')} does not go with --tiles: {reason}")


def tiled(mf: Any, arguments: argparse.Namespace, triples: TriplesWish | None, options: dict[str, Any]) -> Tiled:
    def tell_progress(state: dict) -> None:
        tell(progress_line(state))

    own = {
        name: value
        for name in ("accuracy", "natural", "site", "bonds")
        if (value := getattr(arguments, name)) is not None
    }
    own |= {"triples": bool(triples), "triples_natural": triples and triples.natural}
    # A terminal has a status line instead, and a log has a line of its own for each tile.
    is_told = arguments.verbose or sys.stderr.isatty()
    return Tiled(mf, arguments.fragment, callback=None if is_told else tell_progress, **own, **options)
