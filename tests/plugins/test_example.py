"""The example package, really installed and used from another process."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import quad

EXAMPLE = Path(__file__).parents[2] / "plugins" / "example"

# Constant hazards: treatment 0.5, death 0.6 before it and 0.1 after it, and censoring 0.2.
ANALYSIS = """
import numpy as np, pandas as pd, msinterv as msi

rates = np.array([[0.5], [0.6], [0.1], [0.2]])
start, before, after, lost = np.random.default_rng(0).exponential(1 / rates, (4, 5000))
death = np.where(start < before, start + after, before)
time = np.minimum(death, lost)
frame = pd.DataFrame(
    {"time": time, "event": death < lost, "treatment_time": np.where(start < time, start, np.nan)}
)
result = msi.estimate(
    msi.Cohort.from_frame(frame),
    {"keen": msi.get_intervention("scale_odds", factor=3)},
    times=[3],
    estimand="discounted_life_years",
    learners="exponential",
    grid=50,
)
print(*result.to_frame().loc[0, ["estimate", "se"]])
"""


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """Run Python, in a copy of the example, with the example installed."""
    root = tmp_path_factory.mktemp("example")
    copy = shutil.copytree(EXAMPLE, root / "copy")
    path = os.pathsep.join(filter(None, [str(root / "site"), os.environ.get("PYTHONPATH")]))
    environment = {**os.environ, "PYTHONPATH": path}

    def python(*arguments):
        run = subprocess.run(
            [sys.executable, *arguments], cwd=copy, env=environment, capture_output=True, text=True
        )
        assert run.returncode == 0, run.stdout + run.stderr
        return run.stdout

    offline = ["--no-index", "--no-deps", "--no-build-isolation", "--disable-pip-version-check"]
    python("-m", "pip", "install", *offline, "--target", str(root / "site"), ".")
    shutil.rmtree(copy / "src")
    return python


def test_the_three_plugins_work_together_by_name(python):
    def untreated(time):
        return 1 / (3 * np.exp(0.5 * time) - 2)

    def alive(time):
        def treated_at(start):
            density = 1.5 * np.exp(0.5 * start) * untreated(start) ** 2
            return density * np.exp(-0.6 * start - 0.1 * (time - start))

        return untreated(time) * np.exp(-0.6 * time) + quad(treated_at, 0, time)[0]

    truth = quad(lambda time: np.exp(-0.03 * time) * alive(time), 0, 3)[0]
    estimate, se = map(float, python("-c", ANALYSIS).split())
    assert abs(estimate - truth) < 3 * se < 0.06


def test_the_command_line_lists_them_with_their_source(python):
    listing = python("-c", "from msinterv.cli import main; main(['plugins'])").splitlines()
    for name in ("scale_odds", "exponential", "discounted_life_years"):
        assert any(name in line and "msinterv-example 0.1.0" in line for line in listing)


def test_the_examples_own_tests_pass(python):
    assert "5 passed" in python("-m", "pytest", "-q")


def test_the_intervention_is_at_most_15_lines():
    source = (EXAMPLE / "src" / "msinterv_example" / "intervention.py").read_text()
    assert len(source.splitlines()) <= 15
    assert source.count("def ") == 1


@pytest.mark.parametrize("module", ["intervention", "learner", "estimand"])
def test_the_tutorial_shows_the_examples_own_code(module):
    source = (EXAMPLE / "src" / "msinterv_example" / f"{module}.py").read_text()
    assert source in (EXAMPLE.parents[1] / "docs" / "extending.md").read_text(encoding="utf-8")
