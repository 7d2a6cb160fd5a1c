"""Tables, captions and pictures for the manual."""

import sys
from pathlib import Path

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#777777"
"""Told apart with any colour vision."""


def table(header, rows):
    lines = header, [":--"] + ["--:"] * (len(header) - 1), *rows
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def caption(script, results, arguments=""):
    """Return the command and the machines of some results. Their commits and BLAS kernels stay in their files."""
    results = list(results)
    machines = dict.fromkeys(_machine(x) for x in results if "hardware" in x)
    where = f" on {'; '.join(machines)}" if machines else ""
    text = f"`python benchmarks/{Path(script).name}{arguments}`{where}."
    sides = (side for x in results for side in x.get("sides", {}).values())
    if any(side.get("steady") is False for side in sides):
        print(f"{Path(script).name} has times from a slow spell of the machine. Measure it again.", file=sys.stderr)
    return text


def _machine(result):
    """Return words on the machine that a result comes from."""
    return f"{result['hardware']} and a GPU" if result.get("device") == "cuda" else result["hardware"]


def rounded(value):
    """To two digits, but with all those before the point."""
    return f"{value:.0f}" if abs(value) >= 9.95 else f"{value:#.2g}"


def label(molecule, basis):
    return f"{molecule}/{basis.replace('pvdz', 'pVDZ').replace('pvtz', 'pVTZ')}"


def figure(height):
    """As wide as the manual's column, so that its text is shown at full size."""
    from matplotlib.figure import Figure  # not at the top, where it would count towards a run's peak memory

    return Figure(figsize=(7.2, height), dpi=130, layout="constrained")


def plain_ticks(axis, ticks):
    """For a logarithmic axis: these numbers as one would write them, and no others."""
    axis.set_ticks(ticks, [f"{tick:g}" for tick in ticks])
    axis.set_ticks([], minor=True)
