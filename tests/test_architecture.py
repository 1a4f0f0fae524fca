"""The core knows no plugin, and plugins know only the core's public names."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import msinterv as msi

ROOT = Path(__file__).parents[1]


def named_modules(source):
    """Every module that the source imports, or names in a string as it would to import it."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Call) and "import" in ast.unparse(node.func):
            yield from (arg.value for arg in node.args if isinstance(arg, ast.Constant))


def plugins_in(source):
    return [name for name in named_modules(source) if str(name).startswith("msinterv_")]


@pytest.mark.parametrize(
    "source",
    [
        "import msinterv_learners",
        "def f():\n    from msinterv_estimands.events import Risk",
        "importlib.import_module('msinterv_learners.cox')",
    ],
)
def test_an_import_of_a_plugin_would_be_seen(source):
    assert plugins_in(source)


def test_the_core_imports_no_plugin():
    files = list((ROOT / "src").rglob("*.py"))
    assert files
    assert not [path for path in files if plugins_in(path.read_text(encoding="utf-8"))]


def test_plugins_use_only_the_public_names():
    used = set()
    for path in (ROOT / "plugins").rglob("*.py"):
        source = path.read_text(encoding="utf-8")
        used |= {name[9:] for name in named_modules(source) if str(name).startswith("msinterv.")}
        used |= {
            node.attr
            for node in ast.walk(ast.parse(source))
            if isinstance(node, ast.Attribute) and ast.unparse(node.value) in ("msi", "msinterv")
        }
    assert "Learner" in used
    assert {name.split(".")[0] for name in used} <= {*msi.__all__, "testing", "simulation"}


def test_slow_libraries_and_plugins_are_imported_only_when_used():
    script = """
import sys, msinterv
def loaded(): return sorted({name.split(".")[0] for name in sys.modules} & set(sys.argv))
assert not [name for name in sys.modules if name.startswith("msinterv_")]
msinterv.estimate(msinterv.datasets.stanford(covariates=["age"]), {"": "never"}, [30])
print(loaded())
"""
    slow = ["scipy", "lifelines", "sklearn", "matplotlib", "formulaic", "joblib"]
    run = subprocess.run([sys.executable, "-c", script, *slow], capture_output=True, text=True)
    assert run.stdout.strip() == "[]", run.stderr
