"""The manual's code runs, and what it lists is what there is."""

import importlib
import inspect
import json
import pkgutil
import re
import runpy
import shlex

import pytest
from molecules import ROOT

import tnmpcc
from tnmpcc.cli import main
from tnmpcc.jobs.results import ERRORS_OF_BASES
from tnmpcc.methods import CCSD
from tnmpcc.methods.equations import named_equations

PAGES = {path: path.read_text(encoding="utf-8") for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
BLOCK = re.compile(r"```(python|sh)\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)
"""This matches a block's language and its code, and its output if that follows it."""
NUMBER = re.compile(r"-?\d+\.\d+")
API, EQUATIONS = PAGES[ROOT / "docs" / "api.md"], PAGES[ROOT / "docs" / "equations.md"]


@pytest.mark.parametrize("path", [path for path in PAGES if BLOCK.search(PAGES[path])], ids=lambda path: path.name)
@pytest.mark.slow
def test_code_runs_and_prints_what_is_shown(path, tmp_path, monkeypatch, capsys):
    for source in ROOT / "examples", *ROOT.glob("examples/geometries/*"):
        (tmp_path / source.name).symlink_to(source)
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, code, shown in BLOCK.findall(PAGES[path]):
        if language == "sh":
            for arguments in re.findall(r"tnmpcc (.*)", code):
                assert main(shlex.split(arguments)) == 0
            continue
        if "import torch" in code:
            pytest.importorskip("torch")
        capsys.readouterr()
        exec(compile(code, path.name, "exec"), namespace)
        if shown:
            printed = capsys.readouterr().out
            assert NUMBER.sub("", printed).split() == NUMBER.sub("", shown).split()
            assert numbers(printed) == pytest.approx(numbers(shown), abs=0.011)


def numbers(text):
    return [float(x) for x in NUMBER.findall(text)]


def words_beside_code(text):
    return len(re.sub(r"(?s)```.*?```", "", text).split())


def test_the_manual_stays_short():
    readme, *pages = map(words_beside_code, PAGES.values())
    assert readme <= 800
    assert sum(pages) <= 15_000


def test_every_option_is_in_the_table_of_options():
    docstrings = [inspect.getdoc(x) for x in (tnmpcc.MPCC, tnmpcc.Tiled, tnmpcc.energy)]
    sections = [text.split("Other Parameters:")[1].split("\n\n")[0] for text in docstrings]
    options = re.findall(r"\n    (\w+) \(", "".join(sections))
    assert len(options) > 40
    assert [name for name in options if f"`{name}`" not in PAGES[ROOT / "docs" / "options.md"]] == []


def test_the_page_of_warnings_quotes_the_source():
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("tnmpcc/**/*.py"))
    messages = re.sub(r'"\s+f?"', "", source)
    rows = re.findall(r'\n\| (".*?) \|', PAGES[ROOT / "docs" / "warnings.md"])
    assert rows
    assert [quote for quote in re.findall(r'"(.*?)"', " ".join(rows)) if quote not in messages] == []


def test_the_equations_page_is_current():
    assert runpy.run_path(ROOT / "docs" / "render_equations.py")["page"]() == EQUATIONS
    assert all(f"`{name}`" in EQUATIONS for name in named_equations(CCSD))


PACKAGES = "algebra", "optimizer", "executor", "networks", "methods", "factorizations", "reports", "solvers", "ase"


@pytest.mark.parametrize("package", ["", *(f".{name}" for name in PACKAGES)])
def test_every_export_is_in_the_reference(package):
    exported = importlib.import_module("tnmpcc" + package).__all__
    text = API + EQUATIONS + tnmpcc.networks.__doc__
    assert [name for name in exported if not re.search(rf"(`|tnmpcc[.\w]*\.){name}\b", text)] == []


@pytest.mark.parametrize(("path", "members"), re.findall(r"::: (\S+)\n(?:.*members: \[(.*)\])?", API))
def test_help_explains_every_argument(path, members):
    subject = pkgutil.resolve_name(path)
    for part in subject, *(getattr(subject, name) for name in members.replace(",", " ").split()):
        assert inspect.getdoc(part)
        if "Args:" in inspect.getdoc(part):
            names = [name for name in inspect.signature(part).parameters if name not in ("self", "options")]
            assert [name for name in names if f"{name}: " not in inspect.getdoc(part)] == []


def test_help_lists_every_option_and_result():
    assert [x for x in tnmpcc.MPCC._keys - {"mol"} if not re.search(rf"\n +{x}\b.*: ", tnmpcc.MPCC.__doc__)] == []


def test_help_lists_every_option_and_result_of_tiles():
    assert [
        x for x in tnmpcc.Tiled._keys - {"mol"} if not re.search(rf"\n +{x}\b.*: |`{x}`", tnmpcc.Tiled.__doc__)
    ] == []


@pytest.fixture
def manual(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("manual")


def test_the_tables_and_pictures_are_those_of_the_stored_results(manual):
    assert [path.name for path, text in PAGES.items() if manual.filled(path) != text] == []
    assert [path.name for path, _, digest in manual.pictures() if digest.encode() not in path.read_bytes()] == []


@pytest.mark.parametrize(
    ("kind", "case", "digits"), [("reaction", "ISO34-dz", 1), ("reaction", "ISO34-tz", 1), ("interaction", "A24", 2)]
)
def test_a_result_names_the_measured_error_of_its_basis(manual, kind, case, digits):
    benchmark = importlib.import_module("limit")
    plain, limit = benchmark.errors(case).mean(axis=1)
    basis = benchmark.SETS[case][1]
    assert re.search(rf"{plain:.1f} (kcal/mol )?in {basis}", ERRORS_OF_BASES[kind, False].lower())
    assert re.search(
        rf"{limit:.{digits}f} (kcal/mol with the limit )?from {basis}", ERRORS_OF_BASES[kind, True].lower()
    )


def test_every_stored_result_names_its_commit():
    for path in ROOT.glob("benchmarks/results/*.json"):
        assert all(re.fullmatch("[0-9a-f]{7,}", x["commit"]) for x in json.loads(path.read_text()).values()), path.name


SPELLED_OUT = {
    "DF": "density.fit",
    "CP": "canonical polyadic",
    "FNO": "frozen natural orbitals",
    "AVAS": "atomic valence active space",
    "ECP": "effective core potential",
    "J_vv": "virtual",
    "[Dd]ownfolding": "residual|step 2",
}


@pytest.mark.parametrize("path", [x for x in PAGES if x.name not in ("api.md", "terms.md")], ids=lambda path: path.name)
def test_a_term_is_explained_or_linked_where_a_page_first_uses_it(path):
    paragraphs = [" ".join(x.split()) for x in re.sub(r"(?s:```.*?```)|\n#.*", "", PAGES[path]).split("\n\n")]
    for term, explanation in SPELLED_OUT.items():
        if uses := [number for number, text in enumerate(paragraphs) if re.search(rf"\b{term}\b", text)]:
            assert re.search(f"(?i){explanation}|terms.md", " ".join(paragraphs[: uses[0] + 1])), term


def test_links_lead_somewhere():
    for path, text in PAGES.items():
        for target in re.findall(
            r"\]\((?!https:)([^)#\s]+)(?:#[\w-]+)?\)", re.sub(r"```.*?```|`.*?`", "", text, flags=re.DOTALL)
        ):
            assert (path.parent / target).exists(), f"{path.name} links to {target}"


def test_the_readme_has_the_command_that_ci_runs():
    last_line = (ROOT / ".ci" / "run").read_text().splitlines()[-1]
    assert f"```sh\n{last_line}\n```" in PAGES[ROOT / "README.md"]
