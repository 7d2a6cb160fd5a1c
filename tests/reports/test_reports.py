"""Cost reports, comparisons, LaTeX, diagrams, emitted functions and the factor checker."""

import itertools
import json
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from molecules import crude_fits, integrals_are_forbidden, mean_field
from random_networks import random_case

import tnmpcc
from tnmpcc import AVAS, CP, MPCC, InputError, networks
from tnmpcc.algebra import Space, Tensor, define
from tnmpcc.executor import Executor
from tnmpcc.factorizations import Factorization, Fit, Form
from tnmpcc.methods import CCSD
from tnmpcc.methods.equations import named_equations
from tnmpcc.optimizer import optimize
from tnmpcc.reports import CostReport, draw, latex, numpy_source

WATER_3 = {"O": 15, "V": 57, "X": 252, "O_F": 12, "V_F": 6}
HOSTILE = "<b>[red]$\\x{|_#%&^~}é字\x1b[1m"


@pytest.fixture(scope="module")
def report():
    return tnmpcc.cost_report(WATER_3, max_memory=40)


@pytest.fixture(scope="module")
def hostile_plan():
    space = Space(HOSTILE, "i j")
    i, j = space.index("i"), space.index(HOSTILE)
    matrix = Tensor(HOSTILE, [space, space])
    return optimize(define(HOSTILE + "2", [i], matrix[i, j] * matrix[j, j]), sizes={space: 3})


def test_a_molecules_report_needs_no_integral_and_matches_the_run(monkeypatch):
    cc = MPCC(mean_field(), AVAS())
    with monkeypatch.context() as patch:
        integrals_are_forbidden(patch)
        stages = cc.cost_report().to_dict()
    assert list(stages) == ["environment", "downfolding", "fragment", "energy"]
    profile = cc.run().profile().to_dict()
    downfolding = stages["downfolding"]
    assert profile["downfolding"]["flops"] == cc.cycles * downfolding["flops"] + downfolding["hoisted_flops"]
    assert profile["energy"]["flops"] == stages["energy"]["flops"]


def test_the_three_depths_add_up(report):
    for stage in json.loads(report.render("json")).values():
        assert stage["flops"] == sum(equation["flops"] for equation in stage["equations"])
        steps = [step for equation in stage["equations"] for step in equation["steps"]]
        assert stage["flops"] == sum(step["flops"] for step in steps if not step["hoisted"])
        assert stage["bottleneck"]["flops"] == max(step["flops"] for step in steps if not step["hoisted"])


@pytest.mark.parametrize("width", [80, 120])
@pytest.mark.parametrize("depth", ["stage", "equation", "step"])
def test_text_fits_the_terminal(report, depth, width):
    text = report.at(depth).render("text", width=width)
    assert max(map(len, text.splitlines())) <= width
    assert "Bottleneck: downfolding" in text
    assert all((word in text) == (depth != "stage") for word in ("slices of", "shared", "flops 4 O² V X α"))
    assert "\x1b" not in text
    assert "\x1b[1m" in report.at(depth).render("terminal", width=width)


def test_names_stay_text(hostile_plan):
    report = CostReport({HOSTILE: hostile_plan}).at("step")
    assert "<b>[red]$\\x{|_" in report.render("text", width=300)
    assert "\x1b" not in report.render("text")
    assert HOSTILE in json.loads(report.render("json"))
    assert "&lt;b&gt;\\[red\\]\\$\\\\x{\\|\\_" in report.render("markdown")
    tags = set()
    parser = type("Tags", (HTMLParser,), {"handle_starttag": lambda _, tag, __: tags.add(tag)})()
    parser.feed(report._repr_html_())
    assert tags == {"h4", "p", "table", "tr", "th", "td", "br"}
    module = {}
    exec(numpy_source(hostile_plan), module)
    np.testing.assert_array_equal(module["evaluate"](np.eye(3) + 1), [8, 8, 8])


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(report, hostile_plan, tmp_path):
    factored = [tnmpcc.factorize(equation, WATER_3, "cp")[0] for equation in (networks.Fb_vv, networks.Jt_vo)]
    subjects = [list(named_equations(CCSD).values()), factored, *report.plans.values(), hostile_plan]
    reports = report.at("step"), report, CostReport({HOSTILE: hostile_plan})
    body = [f"\\[{latex(x)}\\]" for x in subjects] + [x.render("latex") for x in reports]
    preamble = r"\documentclass{article}\usepackage{amsmath,longtable}\begin{document}"
    (tmp_path / "all.tex").write_text("\n".join([preamble, *body, r"\end{document}"]), encoding="ascii")
    process = subprocess.run(
        ["pdflatex", "-halt-on-error", "all.tex"], cwd=tmp_path, capture_output=True, stdin=subprocess.DEVNULL
    )
    assert process.returncode == 0, process.stdout[-1500:]


def test_latex_brackets_show_the_order():
    space = Space("N", "i j k")
    i, j, k = space.indices("i j k")
    A, B, v = Tensor("A", [space] * 2), Tensor("B", [space] * 2), Tensor("v", [space])
    equation = define("y", [i], A[i, j] * B[j, k] * v[k])
    assert r"y_{i} &= \sum_{j k} A_{i j}\, B_{j k}\, v_{k}" in latex(equation)
    assert r"y_{i} &= \sum_{j} A_{i j}\, \big( \sum_{k} B_{j k}\, v_{k} \big)" in latex(
        optimize(equation, sizes={space: 50})
    )


@pytest.mark.parametrize("seed", range(40))
def test_emitted_functions_give_the_executors_results(seed):
    case = random_case(seed)
    plan = optimize(*case.outputs, sizes=case.sizes, constants=case.constants)
    module = {}
    exec(numpy_source(plan, "emitted"), module)
    emitted = module["emitted"](*(case.arrays[tensor] for tensor in plan.inputs))
    for ours, theirs in zip(emitted, Executor(plan, case.arrays).run(case.arrays), strict=True):
        assert ours.shape == theirs.shape
        np.testing.assert_allclose(ours, theirs, atol=1e-10 * abs(theirs).max(initial=1))


@pytest.mark.parametrize("equation", [networks.Fb_vv, networks.Jt_vo, networks.ccsd_doubles, networks.C], ids=str)
def test_diagrams_have_junctions_and_no_overlapping_labels(equation):
    factored, sizes = tnmpcc.factorize(equation, WATER_3, "cp")
    figure = draw(factored, sizes=sizes)
    FigureCanvasAgg(figure).draw()
    for axes, term in zip(figure.axes, factored.terms, strict=True):
        holders = [sum(x in factor.indices for factor in term.factors) + (x in factored.indices) for x in term.indices]
        assert sum(line.get_marker() == "o" for line in axes.lines) == sum(count > 2 for count in holders)
        boxes = [text.get_window_extent() for text in axes.texts]
        assert not any(first.overlaps(second) for first, second in itertools.combinations(boxes, 2))


@pytest.mark.slow
def test_the_crossover_is_where_the_flops_cross():
    sizes = {"O": 10, "V": 106, "X": 282, "O_F": 4, "V_F": 2}
    comparison = tnmpcc.compare_factors(sizes, {"DF": "df", "CP": "cp"})
    growth = comparison.crossover("DF", "CP")
    assert f"CP overtakes DF at {growth:.3g} times" in str(comparison)
    larger = {**sizes, **{symbol: round(2 * growth * sizes[symbol]) for symbol in "OVX"}}
    dense, factored = (tnmpcc.cost_report(larger, x).plans["environment"].flops for x in ("df", "cp"))
    assert factored < dense
    assert comparison.reports["DF"].plans["environment"].flops < comparison.reports["CP"].plans["environment"].flops


@pytest.mark.parametrize("sizes", [{"O": 5}, {**WATER_3, "O_F": 16}, {**WATER_3, "V": 1.5}])
def test_bad_sizes(sizes):
    with pytest.raises(InputError):
        tnmpcc.cost_report(sizes)


class Scaled(Factorization):
    """J with one side scaled, which is not symmetric."""

    def __init__(self, name="scale"):
        self.name = name

    def form(self, block):
        scale = Tensor("scale", block.spaces[1:2])
        return Form(lambda Q, p, q: block.tensor[Q, p, q] * scale[p])

    def fit(self, integrals):
        return Fit({self.name: np.linspace(1, 2, integrals.shape[1])})


@crude_fits
def test_the_checker_passes_sound_forms_and_fails_a_lopsided_one():
    mf = mean_field("water-1", "6-31g")
    check = MPCC(mf, AVAS(), factors={"ov": Scaled(), "vv": CP(20)}).check_factors()
    assert check.passed
    assert {"Fb_vv", "environment_singles", "ccsd_doubles", "correlation_energy"} <= check.equations.keys()
    assert check.equations["Fb_vv"]["error"] > 1e-3
    assert "J_vv is not symmetric" in MPCC(mf, AVAS(), factors={"vv": Scaled()}).check_factors().failures
    with pytest.raises(InputError, match="no array for its tensor 'scale'"):
        MPCC(mf, AVAS(), factors={"ov": Scaled("other")}).run()


def test_the_legend_explains_the_symbols_that_are_shown():
    report = tnmpcc.cost_report({"O": 5, "V": 19, "X": 84, "O_F": 4, "V_F": 2}, {"vv": "cp"})
    body, legend = report.at("step", threshold=0).render("text", width=10_000).split("Legend")
    shown = {*re.findall(r"([^\W\d]\w*)\[", body), "O", "V_F", "α", "R_vv", "N"}
    assert [x for x in shown if not re.fullmatch(r"x\d+", x) and not re.search(rf"\s{x}(\[\])?: ", legend)] == []
    assert "Fb_ov" not in str(report.at("stage")).split("Legend")[1]


def test_a_hoisted_equation_shows_its_one_time_flops():
    from tnmpcc.optimizer.samples import A, B, N, define, i, j, k, optimize, v

    P = define("P", [i, k], A[i, j] * B[j, k], over=B[i, k])
    report = tnmpcc.reports.CostReport(optimize(define("y", [i], P[i, k] * v[k]), sizes={N: 100}, constants=[A, B]))
    for depth in "equation", "step":
        assert re.search(r"2(\.02)? M +once", str(report.at(depth)))


@pytest.mark.slow
def test_a_comparison_shows_the_cubic_scaling_of_cp():
    comparison = tnmpcc.compare_factors({"O": 5, "V": 19, "X": 84, "O_F": 4, "V_F": 2}, {"DF": "df", "CP": "cp"})
    assert re.search("environment flops .*N⁴.*N³", str(comparison))


def test_a_notebook_shows_a_formula_a_table_and_a_picture():
    equation = tnmpcc.networks.Fb_vv
    plan = optimize(equation, sizes={"O": 5, "V": 19, "X": 84})
    assert equation._repr_latex_().split() == ["$$", *latex(equation).split(), "$$"]
    assert all(str(step) in plan._repr_html_() for step in plan.steps) and "<table>" in plan._repr_html_()
    assert draw(equation)._repr_png_().startswith(b"\x89PNG")
