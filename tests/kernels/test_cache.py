import json
import os
import subprocess
import sys

SCRIPT = """
import json, sys
import pymc_sv as sv
model, draws = sv.build_model(sv.simulate(60, rho=-0.5, random_seed=1)["y"], leverage=True), []
for step in ("joint", "mixture", "block", "asis"):
    trace = sv.sample(model, step, draws=5, tune=5, chains=1, quiet=True, random_seed=1)
    draws.append(trace.posterior["h"].values.tolist())
kernels = [
    value for name, module in sys.modules.items() if name.startswith("pymc_sv.kernels.")
    for value in vars(module).values() if hasattr(value, "stats")
]
print(json.dumps({"compiled": sum(len(k.stats.cache_misses) for k in kernels), "draws": draws}))
"""


def test_a_second_process_compiles_no_kernel_and_makes_the_same_draws(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        json.loads(subprocess.check_output([sys.executable, "-c", SCRIPT], env=environment))
        for _ in range(2)
    )
    assert first["compiled"] > 10
    assert second["compiled"] == 0
    assert first["draws"] == second["draws"]
