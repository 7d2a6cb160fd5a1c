"""Writes equations.md from the declarations."""

import re
from pathlib import Path

from tnmpcc import networks
from tnmpcc.algebra.definitions import Definition, dependencies
from tnmpcc.methods import CCSD, CLOSED_SHELL
from tnmpcc.methods.doubles import FORMS, solved
from tnmpcc.networks import densities, local, triples, unrestricted
from tnmpcc.reports import latex

PAGE = Path(__file__).with_name("equations.md")
INTRODUCTION = """\
# Working equations

This page is rendered from `tnmpcc.networks` by `python docs/render_equations.py`. The [theory](theory.md) says how the
equations are solved. Each section lists their names, by which they can be imported and [replaced](workbench.md). The
[symbols](terms.md#symbols) are those of the code, with a block's name above: oo, ov, vo or vv, for occupied and
virtual orbitals.
"""
SECTIONS = {
    "Shorthands": "u g",
    "Dressing by the singles": "X Fb_oo Fb_ov Fb_vo Fb_vv Ft_oo Ft_ov Ft_vo Ft_vv Jt_oo Jt_vo Jt_vv",
    "Environment": "Fh_oo Fh_vv environment_singles doubles_source t2_eigen",
    "CCSD residual": "M ccsd_singles G K C unpaired ccsd_doubles",
    "Energy": "correlation_energy",
}


def section(title, text, equations):
    # A bar, a tilde and a hat look alike on a screen, so the page has the code's names: Fb, Ft and Fh.
    formulas = re.sub(r"\\(bar|tilde|hat)\{(\w)\}", lambda x: rf"\text{{{x[2]}{x[1][0]}}}", latex(equations))
    return f"\n## {title}\n\n{text}\n\n```math\n{formulas}\n```\n"


def page():
    text = INTRODUCTION
    for title, names in SECTIONS.items():
        listed = ", ".join(f"`{name}`" for name in names.split())
        text += section(title, listed, [getattr(networks, name) for name in names.split()])
    for name in FORMS:
        doubles = solved(CCSD, "t2", name, source=networks.doubles_source)
        helpers = [tensor for tensor in doubles.operands if getattr(tensor, "denominator", None)]
        text += section(
            f"The doubles: {name}", f'What `doubles="{name}"` puts in the place of `t2`.', [*helpers, doubles]
        )
    text += section(
        "Natural orbitals",
        "T takes the canonical occupied orbitals to the weighted ones of each fragment or tile x, over which p runs.",
        _with_helpers(densities.MP2_DENSITIES["denominators"]),
    )
    text += section(
        "The local energy",
        "`energy_matrix`, whose trace is the correlation energy. W is a fragment's weight.",
        [networks.energy_matrix, local.local_share("local_energy", networks.energy_matrix, CLOSED_SHELL.occupied)],
    )
    both = [triples.triples_energy, triples.local_triples_energy]
    text += section("Triples", triples.__doc__.strip(), _with_helpers(both))
    return text + section(
        "Open shells",
        "In `tnmpcc.networks.unrestricted`, the same names are over spin orbitals. The dressing is as above, but X "
        "has no factor 2. Here are the singles, and the opposite-spin block that is derived from the doubles' source.",
        [unrestricted.ccsd_singles, unrestricted.SPIN.blocks(unrestricted.doubles_source)["abab"]],
    )


def _with_helpers(equations):
    return [x for x in dependencies(equations) if isinstance(x, Definition) and not x.home]


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
