"""The study's tables, in Markdown."""

import numpy as np
from harness.pages import label, table

from .scope import PAPER_VV, STARTS, TOLERANCES, Ranks

PAPER_RANKS = [Ranks(start) for start in STARTS]


def convergence(findings):
    rows = []
    for scope in findings.scopes:
        for molecule, scan in [(scope.scanned[0], scope.scan), *((x, [PAPER_VV]) for x in scope.extra)]:
            store = findings.of(molecule)
            rows.append([molecule.label, "DF", *_iterations([store["DF"]]), "-"])
            for start in STARTS:
                runs = [store[Ranks(start, vv).name] for vv in scan]
                shifts = [1e6 * (run["e_corr"] - store["DF"]["e_corr"]) for run in runs]
                rows.append(["", start, *_iterations(runs), _span(shifts, ".1f")])
    return table(["molecule", "factors", "low-level", "high-level", "macro", "shift in the energy / µEh"], rows)


def omega(findings):
    rows = []
    for scope in findings.scopes:
        for molecule in scope.scanned:
            scans = [findings.omega_errors(scope, molecule, x, with_ov) for x in STARTS for with_ov in (False, True)]
            rows.append([molecule.label, *(f"{scan[0]:.2g} → {scan[-1]:.2g}" for scan in scans)])
    return table(["error of Ω / %", *(f"{x}, {which}" for x in STARTS for which in ("vv", "vv and ov"))], rows)


def sizes(findings):
    rows = []
    for scope, family, molecules in findings.series():
        for start in STARTS:
            errors = [1e6 * findings.of(x).error(Ranks(start)) for x in molecules]
            growth = [_growth(*findings.needed_ranks(scope, molecules, start, x)) for x in TOLERANCES]
            rows.append([label(f"{family} 1 to {scope.largest}", scope.basis), start, _span(errors, ".1f"), *growth])
    header = (f"R_vv / N for {tolerance * 1e6:.0f} µEh" for tolerance in TOLERANCES)
    return table(["series", "start", "error / µEh", *header], rows)


def dissociation(findings):
    rows = [
        [cluster.label, *_differences(lambda method: findings.dissociation(scope, cluster, method))]  # noqa: B023
        for scope in findings.scopes
        for cluster in findings.clusters(scope)
    ]
    return table(["kcal/mol", *_DIFFERENCES], rows)


def solvation(findings):
    rows = []
    for scope in (x for x in findings.scopes if x.solvent):
        for fragment in ("all", "methane"):
            whole, *parts = scope.solvated(fragment)
            reference, *reference_parts = scope.solvated("all")

            def binding(method, ours=(whole, parts), theirs=(reference, reference_parts)):
                return findings.separation(*(theirs if method == "DF-CCSD" else ours), method)

            store = findings.of(whole)
            cycles = ", ".join(str(len(store[name]["macro"])) for name in ("DF", *(x.name for x in PAPER_RANKS)))
            rows.append([fragment, *_differences(binding), cycles])
    return table(["fragment", *_DIFFERENCES, f"macro-iterations: DF, {', '.join(STARTS)}"], rows)


TABLES = convergence, omega, sizes, dissociation, solvation
_DIFFERENCES = "MPCC", *(f"{start} − DF" for start in STARTS), "MPCC − CCSD", "MP2 − CCSD"


def _differences(energy):
    pairs = [*((ranks.name, "DF") for ranks in PAPER_RANKS), ("DF", "DF-CCSD"), ("DF-MP2", "DF-CCSD")]
    differences = (energy(first) - energy(second) for first, second in pairs)
    return [f"{energy('DF'):.3f}", *("-" if np.isnan(x) else _format(x, ".3f") for x in differences)]


def _iterations(runs):
    levels = "low-level", "high-level", "macro"
    return [_span([len(run[level]) for run in runs], "d") if level in runs[0] else "-" for level in levels]


def _growth(orbitals, ranks):
    found = (ranks > 0) & (ranks < np.inf)
    parts = [_span(ranks[found] / orbitals[found], ".2f")] if found.any() else []
    if found.sum() > 2:
        parts[0] += f", R ∝ N^{np.polyfit(np.log(orbitals[found]), np.log(ranks[found]), 1)[0]:.1f}"
    for rank, word in (0, "any"), (np.inf, "none"):
        if count := (ranks == rank).sum():
            parts.append(word if count == len(ranks) else f"{word} for {count}")
    return "; ".join(parts)


def _span(values, form):
    return " to ".join(dict.fromkeys(_format(x, form) for x in (min(values), max(values))))


def _format(value, form):
    text = format(value, form)
    return text if float(text) else text.removeprefix("-")
