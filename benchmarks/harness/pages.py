"""Tables, captions and pictures for the manual."""

from pathlib import Path

BLUE, ORANGE, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#777777"
"""Told apart with any colour vision."""


def table(header, rows):
    lines = header, [":--"] + ["--:"] * (len(header) - 1), *rows
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def caption(script, results, arguments=""):
    """The command, machine and commit of some results, and the kernels of each side that has recorded them."""
    results = list(results)
    machines, commits = (list(dict.fromkeys(x[key] for x in results if key in x)) for key in ("hardware", "commit"))
    where = f" on {' and '.join(machines)}," if machines else ""
    text = f"From `python benchmarks/{Path(script).name}{arguments}`{where} at commit {', '.join(commits)}."
    sides = [(name.split(" (")[0], side) for x in results for name, side in x.get("sides", {}).items()]
    rates = {}
    for name, side in (entry for entry in sides if "kernel" in entry[1]):
        rates[name, side["kernel"]] = max(rates.get((name, side["kernel"]), 0), side["gemm"])
    if rates:
        listed = (f"{name} {rate / 1e9:.0f} ({kernel})" for (name, kernel), rate in rates.items())
        text += f" Matrix products in GFLOP/s, with the BLAS kernels: {', '.join(listed)}."
    if unsteady := dict.fromkeys(name for name, side in sides if side.get("steady") is False):
        text += f" Some times of {' and '.join(unsteady)} are from a slow spell of the machine."
    return text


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
