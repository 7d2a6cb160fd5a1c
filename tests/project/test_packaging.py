"""The package's layers, and its installation away from the checkout."""

import ast
import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys

import networkx
import pytest
from molecules import ROOT, geometry
from references import E_CORR

BASE = {"errors", "version", "files", "room", "sides"}
MAY_IMPORT = {
    "algebra": set(),
    "optimizer": {"algebra"},
    "executor": {"algebra", "optimizer"},
    "networks": {"algebra"},
    "chemistry": {"executor"},
    "reports": {"algebra", "optimizer", "executor"},
    "factorizations": {"algebra", "optimizer", "executor", "networks", "chemistry"},
    "methods": {"algebra", "optimizer", "executor", "networks", "chemistry", "factorizations"},
}
# Without `networks`, the last three can name no tensor and no space.
MAY_IMPORT["stages"] = MAY_IMPORT["methods"] - {"networks"} | {"methods"}
MAY_IMPORT["analysis"] = MAY_IMPORT["stages"] | {"stages", "reports"}
MAY_IMPORT["solvers"] = MAY_IMPORT["analysis"] | {"analysis", "derivatives"}
MAY_IMPORT["derivatives"] = MAY_IMPORT["analysis"] | {"networks"}
MAY_IMPORT["tiles"] = MAY_IMPORT["solvers"] | {"solvers"}
MAY_IMPORT["jobs"] = MAY_IMPORT["tiles"] | {"tiles"}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_one_way(layer):
    found = set()
    for path in (ROOT / "tnmpcc" / layer).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(path.relative_to(ROOT).parts) - 1:
                found |= {node.module.split(".")[0]} if node.module else {name.name for name in node.names}
            elif isinstance(node, ast.Import | ast.ImportFrom) and "pyscf" in ast.unparse(node):
                assert layer in ("chemistry", "stages", "derivatives", "solvers", "tiles", "jobs")
    assert found - BASE <= MAY_IMPORT[layer]


def imports_by_module():
    """The dotted names that each module imports, inside its functions too."""
    found = {}
    for path in (ROOT / "tnmpcc").rglob("*.py"):
        *package, name = path.relative_to(ROOT).with_suffix("").parts
        names = found[".".join([*package, name]).removesuffix(".__init__")] = []
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                source = importlib.util.resolve_name("." * node.level + (node.module or ""), ".".join(package))
                names += [f"{source}.{alias.name}" for alias in node.names]
            elif isinstance(node, ast.Import):
                names += [alias.name for alias in node.names]
    return found


def test_no_modules_import_each_other():
    imports = imports_by_module()
    graph = networkx.DiGraph(
        (module, name if name in imports else name.rpartition(".")[0])
        for module, names in imports.items()
        for name in names
    )
    assert graph.has_edge("tnmpcc.executor.evaluation", "tnmpcc.executor.guard")
    assert [cycle for cycle in networkx.strongly_connected_components(graph) if len(cycle) > 1] == []


@pytest.mark.slow
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_the_installed_command_runs(source, tmp_path):
    def run(*command, **options):
        return subprocess.run(command, check=True, capture_output=True, text=True, cwd=tmp_path, **options).stdout

    project = tmp_path / "project"
    shutil.copytree(ROOT / "tnmpcc", project / "tnmpcc")
    for name in "pyproject.toml", "README.md", ".gitignore":
        shutil.copy(ROOT / name, project)
    pip, offline = (sys.executable, "-m", "pip"), ("--no-deps", "--no-index", "--no-build-isolation")
    if source == "wheel":
        run(*pip, "wheel", *offline, project)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        git = "git", "-C", project, "-c", "user.name=tests", "-c", "user.email=tests@example.invalid"
        for arguments in ["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "snapshot"]:
            run(*git, *arguments)
        requirement = f"git+{project.as_uri()}"
    run(*pip, "install", *offline, "--target", "site", requirement)
    shutil.rmtree(project)
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    assert str(tmp_path) in run(sys.executable, "-c", "import tnmpcc; print(tnmpcc.__file__)", env=environment)
    flags = "--basis", "cc-pvdz", "--natural", "none", "--json"
    printed = run("site/bin/tnmpcc", "run", geometry("water-1"), *flags, env=environment)
    assert json.loads(printed)["e_corr"] == pytest.approx(E_CORR["water"], abs=1e-7)


def test_folders_say_how_their_modules_relate():
    for initializer in (ROOT / "tnmpcc").glob("*/**/__init__.py"):
        modules = [path.stem for path in initializer.parent.glob("*.py") if path != initializer]
        text = ast.get_docstring(ast.parse(initializer.read_text(encoding="utf-8")))
        assert [name for name in modules if f"`{name}`" not in text] == [], initializer


def test_no_private_name_is_imported():
    names = {name for names in imports_by_module().values() for name in names}
    assert [name for name in names if re.search(r"\._[a-zA-Z]", name)] == []


def test_no_private_attribute_of_another_library_is_used():
    """PySCF's manual has users read or set these, in spite of their underscores. So do Python's and IPython's, for
    the last three."""
    documented = {
        "_atm",
        "_atom",
        "_bas",
        "_basis",
        "_env",
        "_ecp",
        "_ecpbas",
        "_pseudo",
        "_eri",
        "_cderi",
        "_cderi_to_save",
        "_asdict",
        "_replace",
        "_repr_latex_",
    }
    ours, used = set(), set()
    for node in (x for path in (ROOT / "tnmpcc").rglob("*.py") for x in ast.walk(ast.parse(path.read_text("utf-8")))):
        if isinstance(node, ast.Attribute):
            (ours if ast.unparse(node.value) in ("self", "cls") else used).add(node.attr)
        elif isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            used.add(getattr(node.args[1], "value", ""))
        elif isinstance(node, ast.FunctionDef):
            ours.add(node.name)
    assert sorted(x for x in used - ours - documented if re.match("_[a-z]", str(x))) == []
