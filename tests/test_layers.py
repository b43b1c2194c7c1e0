"""Imports point one way: commands → api → tasks → stages → runtime → files → maths → display."""

import ast
from importlib.util import resolve_name
from pathlib import Path

import pytest

PACKAGE = Path(__file__).parents[1] / "lyapx"

# Anything else in the package, such as the API and the plots, stands between tasks and commands.
LEVELS = {
    "compiling": 0,
    "errors": 0,
    "version": 0,
    "data": 0,
    "display": 0,
    "maths": 1,
    "files": 2,
    "runtime": 3,
    "stages": 4,
    "tasks": 5,
    "commands": 7,
}
LOWEST_USER = {"h5py": 2, "fitsio": 2, "configparser": 2, "mpi4py": 3, "argparse": 7}


def level(module):
    top, _, rest = module.partition(".")
    return LEVELS.get(rest.partition(".")[0], 6) if top == "lyapx" else LOWEST_USER.get(top, 0)


def upward_imports(module, source):
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            found += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = resolve_name("." * node.level + (node.module or ""), module.rpartition(".")[0])
            found += [f"{base}.{alias.name}" for alias in node.names]
    return [name for name in found if level(name) > level(module)]


def test_no_module_imports_from_a_higher_layer():
    paths = {".".join(p.relative_to(PACKAGE.parent).with_suffix("").parts): p for p in PACKAGE.rglob("*.py")}
    assert "lyapx.maths.bands" in paths
    found = {module: upward_imports(module, path.read_text()) for module, path in paths.items()}
    assert {module: names for module, names in found.items() if names} == {}


@pytest.mark.parametrize(
    ("module", "source"),
    [
        ("lyapx.maths.a", "import h5py"),
        ("lyapx.maths.a", "def f():\n    from lyapx.files.config import Config"),
        ("lyapx.files.a", "from ..stages import world"),
        ("lyapx.files.a", "from mpi4py import MPI"),
        ("lyapx.stages.a", "from lyapx import api"),
        ("lyapx.runtime.a", "from lyapx.stages.ingest import ingest"),
        ("lyapx.api", "import lyapx.commands.run"),
    ],
)
def test_an_upward_import_is_found(module, source):
    assert upward_imports(module, source)


def test_no_two_classes_share_a_name():
    trees = [ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")]
    names = [node.name for tree in trees for node in tree.body if isinstance(node, ast.ClassDef)]
    assert sorted({name for name in names if names.count(name) > 1}) == []
