import subprocess
import sys

SCRIPT = """
import sys
import pymc_sv as sv
y = sv.simulate(60, rho=-0.5, random_seed=1)["y"]
for step in ("joint", "mixture", "block", "asis"):
    sv.fit(y, leverage=True, step=step, draws=5, tune=5, chains=1, quiet=True)
kernels = [
    value for name, module in sys.modules.items() if name.startswith("pymc_sv.kernels.")
    for value in vars(module).values() if hasattr(value, "stats")
]
print(sum(len(k.stats.cache_hits) for k in kernels))
print(sum(len(k.stats.cache_misses) for k in kernels))
"""


def test_a_second_process_compiles_no_kernel():
    for _ in range(2):
        result = subprocess.run(
            [sys.executable, "-c", SCRIPT], capture_output=True, text=True, check=True
        )
        loaded, compiled = map(int, result.stdout.split())
        if not compiled:
            break
    assert loaded > 10
    assert compiled == 0
