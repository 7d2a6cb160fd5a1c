"""The study's plots. The grid start is blue and the random start orange throughout."""

import numpy as np
from harness import pages
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator

from .scope import STARTS, TOLERANCES, Ranks

COLOURS = {"grid": pages.BLUE, "random": pages.ORANGE}
SHADES = {"grid": colormaps["Blues"], "random": colormaps["Oranges"]}
MARKERS = {"water": "o", "alkane": "s"}
LINES = "-", "--"
"""For the first and the second basis."""


def convergence(findings):
    scope = findings.scopes[0]
    store = findings.of(scope.scanned[0])
    figure = pages.figure(6)
    figure.suptitle(scope.scanned[0].label)
    for level, column in zip(("low-level", "high-level", "macro"), figure.subplots(2, 3, sharey="row").T, strict=True):
        _traces(*column, store, level, scope.scan)
        column[0].set_title(level)
    return _with_legend(figure)


def omega(findings):
    figure = pages.figure(4.2)
    for with_ov, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        for start in STARTS:
            for scope, family, molecules in findings.series():
                errors = findings.omega_errors(scope, molecules[-1], start, with_ov)
                axes.semilogy(scope.scan, errors, **_style(findings, scope, family, start, molecules[-1].label))
        axes.set(xlabel="R_vv / X = R_ov / X" if with_ov else "R_vv / X, at R_ov = 2X", ylabel="error of Ω / %")
        axes.label_outer()
        pages.plain_ticks(axes.yaxis, [0.01, 0.1, 1, 10])
    return _with_legend(figure, 2)


def sizes(findings):
    """A column for each start, so that here the colours tell the series apart."""
    figure = pages.figure(8.6)
    for start, (errors, ladders, needed) in zip(STARTS, figure.subplots(3, 2, sharey="row").T, strict=True):
        for scope, family, molecules in findings.series():
            style = _style(findings, scope, family, start, "")
            style |= {"color": pages.GREEN if family == "water" else "black", "label": pages.label(family, scope.basis)}
            values = [max(1e6 * abs(findings.of(x).error(Ranks(start))), 0.01) for x in molecules]
            errors.semilogy([findings.heavy_atoms(x) for x in molecules], values, **style)
            last = findings.of(molecules[-1])
            tried = [vv for vv in scope.ladder if Ranks(start, vv).name in last]
            ladders.loglog(tried, [1e6 * abs(last.error(Ranks(start, vv))) for vv in tried], **style)
            orbitals, ranks = findings.needed_ranks(scope, molecules, start, min(TOLERANCES))
            needed.plot(orbitals, np.where(ranks > 0, ranks, np.nan), **style)
        for tolerance in TOLERANCES:
            ladders.axhline(1e6 * tolerance, color=pages.GREY, linestyle=":", label="500 and 25 µEh")
        errors.set(xlabel="non-hydrogen atoms", title=f"{start} start, at the paper's ranks")
        ladders.set(xlabel="R_vv / X", title="the largest of each series")
        needed.set(xlabel="basis functions N", xlim=(0, 220), title=f"the rank for {min(TOLERANCES) * 1e6:.0f} µEh")
        errors.xaxis.set_major_locator(MaxNLocator(integer=True))
        pages.plain_ticks(ladders.xaxis, [0.1, 0.25, 0.5, 1, 2.5])
        for axes in errors, ladders:
            pages.plain_ticks(axes.yaxis, [0.01, 0.1, 1, 10, 100])
    for axes, label in zip(figure.axes[::2], [*["error / µEh per\nnon-hydrogen atom"] * 2, "R_vv"], strict=True):
        axes.set_ylabel(label)
    return _with_legend(figure, 3)


def dissociation(findings):
    figure = pages.figure(3.8)
    against_df = {Ranks(start).name: (start, COLOURS[start]) for start in STARTS}
    against_ccsd = {"DF": ("MPCC", "black"), "DF-MP2": ("MP2", pages.GREEN)}
    for axes, reference, methods in zip(
        figure.subplots(1, 2), ("DF", "DF-CCSD"), (against_df, against_ccsd), strict=True
    ):
        for method, (label, colour) in methods.items():
            for scope, line in zip(findings.scopes, LINES, strict=False):
                clusters = findings.clusters(scope)
                errors = [
                    findings.dissociation(scope, x, method) - findings.dissociation(scope, x, reference)
                    for x in clusters
                ]
                waters = [findings.heavy_atoms(x) for x in clusters]
                axes.plot(waters, errors, "o" + line, color=colour, markersize=4, label=pages.label(label, scope.basis))
        axes.set(xlabel="waters", ylabel=f"error against {reference} / kcal/mol")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _with_legend(figure)


def solvation(findings):
    scope = findings.scopes[0]
    figure = pages.figure(5)
    titles = {"all": "all atoms in the fragment", "methane": "methane alone"}
    for fragment, column in zip(titles, figure.subplots(2, 2, sharey="row").T, strict=True):
        whole = scope.solvated(fragment)[0]
        _traces(*column, findings.of(whole), "macro", scope.work()[whole].traced)
        column[0].set_title(titles[fragment])
    return _with_legend(figure)


PLOTS = convergence, omega, sizes, dissociation, solvation


def _traces(steps, errors, store, level, scan):
    norms, exact = np.transpose(store["DF"][level])
    steps.semilogy(1 + np.arange(len(norms)), norms, "o", color="black", markersize=4, label="DF", zorder=3)
    for start in STARTS:
        for vv, shade in zip(scan, np.linspace(0.85, 0.35, len(scan)), strict=True):
            norms, energies = np.transpose(store[Ranks(start, vv).name][level])
            style = {"color": SHADES[start](shade), "label": f"{start}, R_vv = {vv:g}X"}
            steps.semilogy(1 + np.arange(len(norms)), norms, **style)
            shifts = [abs(ours - theirs) for ours, theirs in zip(energies, exact, strict=False)]
            heavy_atoms = store["mean field"]["heavy_atoms"]
            errors.semilogy(1 + np.arange(len(shifts)), 1e6 * np.array(shifts) / heavy_atoms, **style)
    steps.set(ylabel="step norm")
    errors.set(xlabel="iteration", ylabel="|CP − DF| / µEh\nper non-hydrogen atom")
    errors.sharex(steps)
    errors.xaxis.set_major_locator(MaxNLocator(integer=True))
    steps.label_outer()
    errors.label_outer()


def _style(findings, scope, family, start, label):
    line = LINES[findings.scopes.index(scope)]
    style = {"color": COLOURS[start], "marker": MARKERS[family], "linestyle": line, "markersize": 4}
    return style | {"label": f"{label}, {start}", "markerfacecolor": "white" if family == "alkane" else None}


def _with_legend(figure, columns=4):
    """One legend for all panels, below them."""
    handles = {line.get_label(): line for axes in figure.axes for line in axes.lines}
    style = {"frameon": False, "fontsize": "small", "handlelength": 3, "ncols": columns}
    figure.legend(handles.values(), handles, loc="outside lower center", **style)
    return figure
