import os
import subprocess
import sys

import numpy as np
import pytest

import msinterv as msi
from display_examples import FIVE_STATES, analysis, cohort, quietly, walked
from msinterv._util.compiled import exponential
from msinterv.engine.prediction import Cumulative
from msinterv.engine.recursion.laws import surviving


@pytest.mark.parametrize("sign", [-1.0, 1.0])
def test_the_exponential_is_numpys_to_the_last_digit(sign):
    hazards = np.r_[0, 1e-300, np.geomspace(1e-18, 200, 4001), 201, np.inf, np.nan][:, None]
    expected = np.exp(sign * np.minimum(hazards[:, 0], 200))
    found = surviving(Cumulative.of(hazards), sign)[:, 1]
    np.testing.assert_allclose(found, expected, rtol=2 * np.finfo(float).eps)
    assert found[0] == 1
    # The source means the same uncompiled, as with NUMBA_DISABLE_JIT.
    plain = [exponential(sign * min(each, 200.0)) for each in hazards[:-1:100, 0]]
    np.testing.assert_allclose(plain, expected[:-1:100], rtol=1e-14)


def test_no_kind_of_analysis_compiles_a_kernel_again():
    analysis(folds=2, max_weight=5, by="sex", estimand="rmst")
    analysis(frailty=msi.GammaFrailty(1.0), learners="nelson_aalen")
    analysis((1e-6,), causes=2, outcome=1).diagnostics()
    strategies = {"scaled": msi.ScaleHazard(2), "rule": msi.TreatUniformly(0, 1)}
    quietly(msi.estimate, cohort(), strategies, [1], learners=msi.get_learner("cox", strata="sex"))
    late = {("progressed", "treated late"): msi.TreatFromStart(1.0)}
    quietly(msi.estimate, walked(FIVE_STATES), {"late": late}, [1.0])
    kernels = {
        name: each.compiled[0].signatures
        for module in list(sys.modules.values())
        if getattr(module, "__name__", "").startswith("msinterv.")
        for name, each in vars(module).items()
        if callable(each) and getattr(each, "compiled", None)
    }
    assert len(kernels) >= 10
    assert {name: each for name, each in kernels.items() if len(each) != 1} == {}


SCRIPT = """
import numpy as np
from msinterv.engine.history.values import add
found = np.zeros((2, 2))
add(found, np.arange(2), np.array([1.0, 2.0]), np.ones((2, 2)))
print(found.ravel().tolist())
"""


def run(script, folder):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(folder)}
    done = subprocess.run(
        [sys.executable, "-c", script], env=environment, capture_output=True, text=True
    )
    assert done.stdout == "[1.0, 2.0, 1.0, 2.0]\n", done.stderr
    return done.stderr


def test_the_wait_is_explained_and_comes_once(tmp_path):
    assert run(SCRIPT, tmp_path).count("compiling its inner loops") == 1
    assert run(SCRIPT, tmp_path) == ""


def test_with_no_folder_to_write_it_works_and_says_what_to_set(tmp_path):
    # Permissions do not stop root, so every attempt to make a file fails here as it would there.
    read_only = """
import tempfile
def refuse(*args, **options): raise PermissionError
tempfile.TemporaryFile = refuse
"""
    assert "set NUMBA_CACHE_DIR" in run(read_only + SCRIPT, tmp_path)


LEARNERS_SCRIPT = """
import numpy as np
from msinterv_learners.compiling import compiled
@compiled
def running(values): return np.cumsum(values)
print(running(np.ones(2)).tolist() * 2)
"""


@pytest.fixture(params=[SCRIPT, LEARNERS_SCRIPT], ids=["engine", "learners"])
def script(request, tmp_path):
    # numba keeps only the loops that have a source file.
    (tmp_path / "loop.py").write_text(request.param)
    return f"import sys; sys.path.append({str(tmp_path)!r}); import loop"


def test_a_full_disk_costs_only_time(script, tmp_path):
    full = """
import errno, numba.core.caching
def refuse(*args): raise OSError(errno.ENOSPC, "No space left on device")
numba.core.caching.IndexDataCacheFile._open_for_write = refuse
"""
    run(full + script, tmp_path)


def test_a_damaged_cache_is_replaced(script, tmp_path):
    run(script, tmp_path)
    for pattern in ("*.nbi", "*.nbc"):
        (file,) = tmp_path.rglob(pattern)
        file.write_bytes(b"")
        run(script, tmp_path)
        assert file.stat().st_size
