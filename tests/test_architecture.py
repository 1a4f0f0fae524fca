"""What import-linter cannot see: plugins' use of names, slow imports and the method's map."""

import ast
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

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
later = "msinterv_", "msinterv.engine", "numba", "scipy"
assert not [name for name in sys.modules if name.startswith(later)]
msinterv.estimate(msinterv.datasets.stanford(covariates=["age"]), {"": "never"}, [30])
print(loaded())
"""
    # numba brings in a part of SciPy.
    slow = ["lifelines", "sklearn", "matplotlib", "formulaic", "joblib"]
    run = subprocess.run([sys.executable, "-c", script, *slow], capture_output=True, text=True)
    assert run.stdout.strip() == "[]", run.stderr


def test_each_function_that_the_method_page_names_exists():
    named = re.findall(
        r"`(\w+(?:/\w+)+)\.py: ([\w.]+)`", (ROOT / "docs/method.md").read_text("utf-8")
    )
    assert len(named) >= 8
    for module, name in named:
        assert callable(pkgutil.resolve_name(f"msinterv.{module.replace('/', '.')}:{name}"))
