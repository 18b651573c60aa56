import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pymc_sv.kernels import jit
from pymc_sv.kernels.simd.arithmetic import dot

SCRIPT = """
import json
import pymc_sv as sv
from numba.core import event
event.register("numba:compile", seen := event.RecordingListener())
y = sv.simulate(60, rho=-0.5, random_seed=1)["y"]
model, draws = sv.build_model(y, leverage=True, ar=1), []
for step in ("joint", "mixture", "block", "asis"):
    trace = sv.sample(model, step, draws=50, tune=50, chains=1, quiet=True, random_seed=1)
    draws.append(trace.posterior["h"].values.tolist())
modules = [str(x.data["dispatcher"].__module__) for _, x in seen.buffer if x.is_start]
print(json.dumps({"compiled": sum(x.startswith("pymc_sv") for x in modules), "draws": draws}))
"""


@pytest.mark.slow
def test_a_second_process_compiles_no_kernel_and_makes_the_same_draws(tmp_path):
    caches = {"NUMBA_CACHE_DIR": str(tmp_path), "PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}
    environment = os.environ | caches
    first, second = (
        json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment))
        for _ in range(2)
    )
    assert first["compiled"] > 10
    assert second["compiled"] == 0
    assert first["draws"] == second["draws"]


def test_the_cache_is_keyed_on_every_kernels_source(tmp_path, monkeypatch):
    shutil.copytree(
        Path(jit.__file__).parent, tmp_path / "kernels", ignore=lambda *_: ["__pycache__"]
    )
    monkeypatch.setattr(jit, "__file__", str(tmp_path / "kernels" / "jit.py"))
    assert dot.py_func.__qualname__.endswith(jit._digest())
    with (tmp_path / "kernels" / "simd" / "elementary.py").open("a") as file:
        file.write("\n")
    assert not dot.py_func.__qualname__.endswith(jit._digest())
