"""Equations drawn as tensor networks, one panel for each term."""

from __future__ import annotations

import itertools
import os
import textwrap
from collections.abc import Mapping
from typing import Any

import networkx
import numpy as np

from ..algebra import Definition, Index, Sizes
from ..algebra.definitions import sizes_for
from ..algebra.expressions import Term
from ..errors import InputError
from ..optimizer import Plan
from ..optimizer.ordering.paths import PathSearch
from ..optimizer.problem import Objective, Problem

WIDTH = 12.0
"""A row of panels is so many inches wide."""
GAP = 0.12
"""Panels lie so many inches apart."""
LINE = 0.17
"""A line of a caption is so many inches high."""
CHARACTER = 0.076
"""A letter of a caption is so many inches wide."""
INCHES = 0.62
"""One unit of the layout, which is the distance from a tensor to one of its indices, is so many inches long."""
_TENSOR = "tensor"
_INDEX = "index"


def draw(
    equation: Definition | Plan,
    path: str | os.PathLike | None = None,
    *,
    sizes: Sizes | Mapping[Any, int | range] | None = None,
    objective: Objective = "time",
) -> Any:
    """Draw an equation's terms as tensor networks. An index shared by three or more is a junction with dashed lines.

    Args:
        equation: A definition, or a plan of one.
        path: Also save the picture here.
        sizes: With them, a summed index shows the number of the step that sums it in the term's own best order.
        objective: What that order minimizes, as for `optimize`.

    Returns:
        A matplotlib figure, which a notebook shows by itself.

    Raises:
        ImportError: The `plot` extra is not installed.
    """
    try:
        from .picture import Picture
    except ImportError as error:
        raise ImportError(f"diagrams need {error.name}: install tnmpcc with its [plot] extra") from None
    if isinstance(equation, Plan):
        sizes = sizes or equation.sizes
        equation = _only_equation(equation)
    if not isinstance(equation, Definition):
        raise InputError(f"draw takes one definition, or a plan of one, not {equation!r}. Name it with define().")
    sizes = None if sizes is None else sizes_for([equation], sizes)
    terms = equation.terms + equation.denominator
    graphs = [networkx.Graph(_edges(term)) for term in terms]
    for graph, term in zip(graphs, terms, strict=True):
        graph.add_nodes_from((_TENSOR, position) for position in range(len(term.factors)))
    panels = [
        _Panel(term, _layout(graph), "" if number < len(equation.terms) else "denominator: ")
        for number, (term, graph) in enumerate(zip(terms, graphs, strict=True))
    ]
    rows = _rows(panels)
    heights = [(LINE * max(len(x.caption) for x in row) + GAP, max(x.size[1] for x in row)) for row in rows]
    width = max([2.0, *(sum(x.size[0] + GAP for x in row) + GAP for row in rows)])
    height = 2 * LINE + sum(map(sum, heights)) + GAP
    figure = Picture(figsize=(width, height))
    figure.text(GAP / width, 1 - 1.5 * LINE / height, f"{equation.whole} =", parse_math=False, fontweight="bold")
    bottom = height - 2 * LINE
    for row, (captions, tallest) in zip(rows, heights, strict=True):
        left = GAP
        bottom = bottom - captions - tallest
        for panel in row:
            axes = figure.add_axes((left / width, bottom / height, panel.size[0] / width, tallest / height))
            x = panel.size[0] / INCHES / 2
            y = tallest / INCHES / 2
            axes.set(xlim=(-x, x), ylim=(-y, y), xticks=[], yticks=[])
            axes.spines[:].set_color("0.85")
            axes.set_title(
                "\n".join(panel.caption), fontsize=9, family="monospace", loc="left", pad=3, parse_math=False
            )
            steps = {} if sizes is None else _summation_steps(panel.term, equation, sizes, objective)
            _draw_term(axes, panel.term, equation, panel.layout, steps)
            left += panel.size[0] + GAP
    if path is not None:
        figure.savefig(path, dpi=130)
    return figure


def _only_equation(plan: Plan) -> Any:
    equations = list(dict.fromkeys(request.tensor for phase in plan.phases for request in phase.requests))
    if len(equations) > 1:
        raise InputError(
            f"this plan has several equations, {equations}. Draw each with draw(equation, sizes=plan.sizes)."
        )
    return equations[0]


class _Panel:
    def __init__(self, term: Term, layout: dict[tuple, np.ndarray], prefix: str):
        self.term = term
        self.layout = layout
        self.size = 2 * INCHES * (np.abs(np.array([[1.0, 0.2], *layout.values()])).max(axis=0) + 0.6)
        coefficient = {1.0: "+", -1.0: "-"}.get(term.coefficient, f"{term.coefficient:+g}")
        text = " ".join([prefix + coefficient, *map(str, term.factors)])
        self.caption = textwrap.wrap(text, int(self.size[0] / CHARACTER))


def _rows(panels: list[_Panel]) -> list[list[_Panel]]:
    rows: list[list[_Panel]] = []
    for panel in panels:
        if not rows or sum(x.size[0] for x in rows[-1]) + panel.size[0] > WIDTH:
            rows.append([])
        rows[-1].append(panel)
    return rows


def _edges(term: Term) -> list[tuple[tuple, tuple]]:
    return [((_TENSOR, n), (_INDEX, index)) for n, factor in enumerate(term.factors) for index in factor.indices]


def _layout(graph: Any) -> dict[tuple, np.ndarray]:
    """Return the best of a few stress layouts, with its long axis level.

    Parts that are not connected lie side by side.
    """
    nodes = list(graph)
    lengths = dict(networkx.shortest_path_length(graph))
    farthest = max(length for row in lengths.values() for length in row.values())
    distances = {x: {y: lengths[x].get(y, farthest / 2 + 1.5) for y in nodes} for x in nodes}
    trials = []
    for seed in range(8):
        start = dict(zip(nodes, np.random.default_rng(seed).normal(size=(len(nodes), 2)), strict=True))
        found = networkx.kamada_kawai_layout(graph, dist=distances, pos=start)
        points = np.array([found[node] for node in nodes])
        gaps = {(x, y): np.linalg.norm(found[x] - found[y]) for x, y in itertools.combinations(nodes, 2)}
        if not gaps:
            return {nodes[0]: np.zeros(2)}
        ratios = np.array([gap / distances[x][y] for (x, y), gap in gaps.items()])
        unit = min(ratios.mean(), min(gaps.values()) / 0.85)
        trials.append((ratios.std() / max(unit, 1e-9), points / max(unit, ratios.mean() / 3)))
    points = min(trials, key=lambda trial: trial[0])[1]
    points = points @ np.linalg.svd(points - points.mean(axis=0))[2].T
    return dict(zip(nodes, points - (points.max(axis=0) + points.min(axis=0)) / 2, strict=True))


def _summation_steps(term: Term, equation: Definition, sizes: Sizes, objective: Objective) -> dict[Index, int]:
    problem = Problem(sizes, objective)
    search = PathSearch(term.factors, equation.indices, [False] * len(term.factors), problem)
    splits = search.order()
    steps = {}
    numbers = itertools.count(1)

    def visit(subset: int) -> None:
        if subset in splits:
            for half in splits[subset]:
                visit(half)
            summed = set(search.open_indices(splits[subset][0])) - set(search.open_indices(subset))
            steps.update(dict.fromkeys(summed, next(numbers)) if summed else {})

    visit((1 << len(term.factors)) - 1)
    return steps


def _draw_term(axes: Any, term: Term, equation: Definition, layout: dict, steps: dict[Index, int]) -> None:
    centred = {"ha": "center", "va": "center", "parse_math": False, "zorder": 3}
    for index in term.indices:
        holders = [layout[_TENSOR, n] for n, factor in enumerate(term.factors) if index in factor.indices]
        place = layout[_INDEX, index]
        is_free = index in equation.indices
        is_junction = len(holders) + is_free > 2
        for holder in holders:
            axes.plot(
                *zip(holder, place, strict=True), color="0.2", linewidth=1.1, linestyle="--" if is_junction else "-"
            )
        label = index.name + (f" ({steps[index]})" if index in steps else "")
        style = {"color": "#b3261e", "fontweight": "bold"} if is_free else {"color": "0.15"}
        if is_junction:
            axes.plot(*place, "o", color="black", markersize=6)
            place = place + (0.44 if index in steps else 0.32) * _emptiest_direction([x - place for x in holders])
        box = {"facecolor": "white", "edgecolor": "none", "pad": 1}
        axes.text(*place, label, fontsize=9, fontstyle="italic", bbox=None if is_junction else box, **style, **centred)
    for position, factor in enumerate(term.factors):
        name = factor.tensor.name
        colour = "#fdf0d5" if isinstance(factor.tensor, Definition) else "#dbe9f6"
        box = {"boxstyle": "circle,pad=0.25" if len(name) < 5 else "round,pad=0.35", "facecolor": colour}
        axes.text(*layout[_TENSOR, position], name.center(3), fontsize=9, bbox=box, **centred)


def _emptiest_direction(lines: list[np.ndarray]) -> np.ndarray:
    angles = np.sort([np.arctan2(line[1], line[0]) for line in lines])
    gaps = np.diff(angles, append=angles[0] + 2 * np.pi)
    middle = angles[gaps.argmax()] + gaps.max() / 2
    return np.array([np.cos(middle), np.sin(middle)])
