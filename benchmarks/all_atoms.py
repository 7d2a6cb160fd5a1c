"""Errors and times of MP2, FNO-CCSD and MPCC on all atoms, against the references' DF-CCSD and DF-CCSD(T)."""

import numpy as np
from harness import methods, pages, reactions
from harness.results import Session, stored

import tnmpcc

GROUPS = {"6 isomerizations, cc-pVTZ": reactions.ISOMERIZATIONS, "12 dimers, aug-cc-pVDZ": reactions.DIMERS}
FNO = "1e-3", "1e-4"
OURS = {"1e-4": ["4e-5", "1e-4"], "valence": [], "1e-3": ["1e-3"], "3e-5": ["1e-5"]}
"""The fragment's thresholds, each with those of its (T). The recommended one runs first, in a cold process."""
RECOMMENDED, TIGHT = "MPCC(T), 1e-4, (T) at 4e-5", "MPCC(T), 3e-5, (T) at 1e-5"
COMPARED = {
    "DF-CCSD": ["DF-MP2", *(f"FNO-CCSD, {x}" for x in FNO), *(f"MPCC, {x}" for x in ("valence", *FNO, "3e-5"))],
    "DF-CCSD(T)": [
        *(f"FNO-CCSD(T), {x}" for x in FNO),
        *(f"MPCC(T), {x}, (T) at {x}" for x in FNO),
        RECOMMENDED,
        TIGHT,
    ],
}


def ours(mf):
    for setting, triples in OURS.items():
        fragment = tnmpcc.AVAS(natural=None if setting == "valence" else float(setting))
        names = f"MPCC, {setting}", *(f"MPCC(T), {setting}, (T) at {x}" for x in triples)
        yield from zip(names, methods.mpcc(mf, fragment, map(float, triples)), strict=True)


def theirs(mf):
    yield "DF-MP2", methods.pyscf_mp2(mf)
    for x in FNO:
        yield from zip((f"FNO-CCSD, {x}", f"FNO-CCSD(T), {x}"), methods.pyscf_ccsd(mf, float(x)), strict=True)


def means(cases, method):
    """The absolute error, and the time."""
    return np.abs(methods.errors_and_times(stored(__file__), cases, method)).mean(axis=1)


def tables():
    results, parts = stored(__file__), []
    for reference, names in COMPARED.items():
        header = [x for group in ("isomerizations", "dimers") for x in (f"{group}: mean", "largest", "seconds")]
        rows = [[name, *(x for y in GROUPS.values() for x in methods.cells(results, y, name))] for name in names]
        parts.append(pages.table([f"against {reference}", *header], rows))
    return "\n\n".join([*parts, pages.caption(__file__, results.values(), " FOLDER")])


def headlines():
    pairs, rows = {"DF-CCSD": ("MPCC, 1e-4", "FNO-CCSD, 1e-4"), "DF-CCSD(T)": (RECOMMENDED, "FNO-CCSD(T), 1e-4")}, []
    for reference, names in pairs.items():
        mpcc, fno = (means(reactions.ISOMERIZATIONS, name) for name in names)
        rows.append([reference, f"{mpcc[0]:.3f}", f"{fno[0]:.3f}", f"{mpcc[1] / fno[1]:.2f}"])
    return pages.table(["against", "MPCC's error / kcal/mol", "FNO's error / kcal/mol", "MPCC's time / FNO's"], rows)


COLOURS = {"DF-MP2": pages.GREEN, "FNO-CCSD": pages.ORANGE, "MPCC": pages.BLUE}
MARKERS = {"DF-MP2": "P", "valence": "D", "1e-3": "s", "1e-4": "o", "4e-5": "^", "3e-5": "v", "1e-5": "X"}


def errors_and_times():
    figure = pages.figure(5.8)
    grid = figure.subplots(len(GROUPS), 2, sharex="row", sharey=True)
    for (title, cases), row in zip(GROUPS.items(), grid, strict=True):
        for (reference, names), axes in zip(COMPARED.items(), row, strict=True):
            _draw_panel(axes, {name: means(cases, name)[::-1] for name in names})
            axes.set_title(f"{title}\nagainst {reference}", fontsize="medium")
        row[0].set(ylabel="mean error / kcal/mol")
    keys = [axes.plot([], color=colour, label=kind)[0] for kind, colour in COLOURS.items()]
    keys += [axes.plot([], [], x, color=pages.GREY, label=name)[0] for name, x in list(MARKERS.items())[1:]]
    figure.legend(handles=keys, loc="outside upper center", ncols=5, columnspacing=0.7, handlelength=1, frameon=False)
    return figure


def _draw_panel(axes, points):
    for kind, colour in COLOURS.items():
        own = {name: point for name, point in points.items() if name.startswith(kind)}
        axes.loglog(*np.reshape(list(own.values()), (-1, 2)).T, color=colour)
        for name, point in own.items():
            axes.plot(*point, MARKERS[name.split()[-1]], color=colour, markersize=7, markeredgecolor="white")
    axes.set(xlabel="seconds", xlim=(0.1, 600), ylim=(0.003, 3))
    axes.grid(color="0.9")
    pages.plain_ticks(axes.xaxis, [0.1, 1, 10, 100])
    pages.plain_ticks(axes.yaxis, [0.01, 0.1, 1])


PICTURES = {"accuracy.png": errors_and_times}

if __name__ == "__main__":
    session = Session(__file__, __doc__, every := [*reactions.ISOMERIZATIONS, *reactions.DIMERS], reactions.FOLDER)
    for case in session.cases:
        for species in reactions.species(case, session.folder):
            session.ensure(species.key, methods.measure, case, species, ours, theirs)
    if session.cases == every:
        print(tables())
