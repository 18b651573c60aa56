import os
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from pymc_sv.kernels.simd import scans
from pymc_sv.kernels.simd.tracing import WIDTH, Cell, tiles, traced


@traced
def _recur(slopes, addends, out) -> None:
    earlier, later = Cell(2.0), Cell(0.0)
    for at in tiles(slopes.size):
        out[0, at] = scans.linear(slopes[at], addends[at], earlier)
    for at in tiles(slopes.size, backward=True):
        out[1, at] = scans.linear(slopes[at], addends[at + 1], later, backward=True)


@numba.njit
def recur(slopes, addends, out):
    _recur(slopes, addends, out)


@pytest.mark.parametrize("n", [1, WIDTH - 1, WIDTH, WIDTH + 1, 3 * WIDTH])
@pytest.mark.parametrize("step", [1, -2])
def test_scans_of_any_length_and_stride_touch_only_their_arrays(n, step):
    padded = np.full((4, 2 * n + 4 * WIDTH), np.nan)
    rows = padded[:, ::step][:, WIDTH : WIDTH + n]
    rows[:2] = slopes, addends = np.random.default_rng(n).normal(size=(2, n))
    out = np.empty((2, n)) if step == 1 else rows[2:]
    recur(rows[0], rows[1], out)
    np.testing.assert_allclose(out[0], addends + slopes * np.r_[2.0, out[0, :-1]], atol=1e-12)
    np.testing.assert_allclose(out[1], np.r_[addends[1:] + slopes[:-1] * out[1, 1:], 0], atol=1e-12)
    assert np.isfinite(out).all() and np.isfinite(padded).sum() == (2 if step == 1 else 4) * n


def test_a_traced_value_has_no_truth():
    @traced
    def branch(x) -> float:
        return x if x > 0.0 else -x

    with pytest.raises(Exception, match="not known yet"):
        numba.njit(lambda x: branch(x))(1.0)


@pytest.mark.slow
def test_the_kernels_hold_on_a_processor_without_wide_vectors(tmp_path):
    setting = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    files = [Path(__file__).with_name(f"test_{x}.py") for x in ("elementary", "tridiagonal")]
    command = [sys.executable, "-m", "pytest", "-q", *files]
    assert subprocess.run(command, env=os.environ | setting).returncode == 0
