"""Methods side by side on the molecules of energy differences, all with a frozen core and without the SCF's time.

A run is a dict with the "seconds", the "e_corr" and perhaps the "e_t" of one method on one molecule. A side is a
generator of named runs, all from one program and one process.
"""

import warnings
from functools import partial

import numpy as np
from pyscf.data.elements import chemcore

import tnmpcc

from . import kernels, pages, peers
from .pages import rounded
from .processes import in_fresh_process
from .reactions import KCAL
from .results import stored
from .timing import in_turn, timed

SHORT = 6.0
"""Seconds for the repeats of one side on one molecule. A cell of a table adds up many molecules anyway."""


def mpcc(mf, fragment, triples=(), **options):
    """The run without (T), and then one with (T) for each value of its `natural`."""
    seconds, solver = timed(lambda: tnmpcc.MPCC(mf, fragment, **options).set_frozen().run())
    assert solver.converged
    yield (plain := {"seconds": seconds, "e_corr": solver.e_corr})
    for natural in triples:
        yield _with_triples(plain, partial(solver.ccsd_t, natural=natural))


def tiles(mf, accuracy):
    seconds, solver = timed(tnmpcc.Tiled(mf, accuracy=accuracy).set_frozen().run)
    assert solver.converged
    return {"seconds": seconds, "e_corr": solver.e_corr, "e_t": solver.ccsd_t()}


def _with_triples(run, triples):
    seconds, energy = timed(triples)
    return run | {"seconds": run["seconds"] + seconds, "e_t": float(energy)}


def pyscf_mp2(mf):
    seconds, solver = timed(peers.pyscf_mp2, mf, frozen=chemcore(mf.mol))
    return {"seconds": seconds, "e_corr": float(solver.e_corr)}


def pyscf_ccsd(mf, threshold=None):
    """The runs without and with (T). With a threshold they are in frozen natural orbitals."""
    seconds, (energy, triples) = timed(peers.solved_ccsd, mf, threshold, chemcore(mf.mol))
    plain = {"seconds": seconds, "e_corr": energy}
    return plain, _with_triples(plain, triples)


def run_side(side, species, is_ours):
    warnings.simplefilter("ignore")
    runs = dict(side(species.mean_field()))
    totals = {key: sum(run[key] for run in runs.values()) for key in ("seconds", "e_corr")}
    return {"methods": runs, **totals, **(kernels.ours() if is_ours else {})}


def measure(case, species, ours, theirs):
    """Our side and PySCF's on one molecule, in turn."""
    sides = {
        "MPCC": partial(in_fresh_process, run_side, ours, species, True),
        "PySCF": partial(peers.in_pyscfs_process, run_side, theirs, species, False),
    }
    return {"case": case, "species": species.key, "sign": species.sign, "sides": in_turn(sides, SHORT)}


def runs_of(molecule):
    return {name: run for side in molecule["sides"].values() for name, run in side["methods"].items()}


def error_and_time(molecules, method, exact):
    """Of one energy difference: the error in kcal/mol from DF-CCSD, or with (T) from DF-CCSD(T), and the seconds."""
    error, seconds = 0.0, 0.0
    for molecule in molecules:
        run, reference = runs_of(molecule)[method], exact[molecule["species"]]
        error += molecule["sign"] * KCAL * sum(run[x] - reference[x] for x in ("e_corr", "e_t") if x in run)
        seconds += run["seconds"]
    return error, seconds


def errors_and_times(results, cases, method):
    """Two arrays, each with an entry for each case."""
    exact, groups = stored("references"), ([x for x in results.values() if x["case"] == y] for y in cases)
    return np.transpose([error_and_time(molecules, method, exact) for molecules in groups])


def cells(results, cases, method):
    """The mean and the largest absolute error, and the mean time."""
    errors, seconds = errors_and_times(results, cases, method)
    return f"{np.abs(errors).mean():.3f}", f"{np.abs(errors).max():.3f}", rounded(seconds.mean())


def picture(results, cases, labels, on_the_left):
    """Return the mean error of some methods against their mean time. Ours are blue, and the peers' orange.

    A label stands to the right of its point, unless the method is among those `on_the_left`.
    """
    figure = pages.figure(3.8)
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel="seconds for a reaction", ylabel="error / kcal/mol")
    for name, label in labels.items():
        error, seconds = np.abs(errors_and_times(results, cases, name)).mean(axis=1)
        colour = pages.BLUE if name.startswith(("MPCC", "tiles")) else pages.ORANGE
        axes.plot(seconds, error, "o", color=colour, markersize=8)
        side = {"xytext": (-8, 0), "ha": "right"} if name in on_the_left else {"xytext": (8, 0), "ha": "left"}
        axes.annotate(label, (seconds, error), textcoords="offset points", va="center", color=colour, **side)
    axes.grid(color="0.9")
    pages.plain_ticks(axes.xaxis, [1, 10, 100, 1000])
    pages.plain_ticks(axes.yaxis, [0.01, 0.1, 1])
    axes.set_ylim(0.01, 2)
    return figure
