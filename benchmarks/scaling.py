"""Wall time and memory: a default fit, and long series."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pymc_sv as sv
from benchmarks.common import ROOT, publish, run_chosen, short

# Run in a new process. It times the package's own stages by wrapping them.
DEFAULT_FIT = """
import json, time
from collections import Counter
clock, spent = time.perf_counter, Counter()
began = clock()
import pymc
spent["Import PyMC"], mark = clock() - began, clock()
import pymc_sv as sv
sv.fit
spent["Import pymc_sv, and load sv.fit"], mark = clock() - mark, clock()
y = sv.datasets.load("sp500")
spent["Import arch and load the data"] = clock() - mark
from pymc_sv.sampling import run, sampler
def timed(module, name, label):
    inner = getattr(module, name)
    def outer(*arguments, **options):
        mark = clock()
        result = inner(*arguments, **options)
        spent[label] += clock() - mark
        return result
    setattr(module, name, outer)
timed(run, "build_model", "Build the model")
timed(sampler, "time_long_layouts", "Build the model")
timed(sampler, "choose_steps", "Compile or load the prior function")
timed(sampler, "_preload", "Compile or load the kernels")
timed(sampler.Loop, "run", "Set up the loop, and build the trace")
timed(sampler, "check_convergence", "Convergence checks")
mark = clock()
trace = sv.fit(y, leverage=True, chains=4, cores=2, random_seed=1, quiet=True)
fit = clock() - mark
sampling = trace.posterior.attrs["sampling_time"]
spent["Chains"] = sampling
spent["Set up the loop, and build the trace"] -= sampling
spent["**sv.fit in all**"], spent["**The process in all**"] = fit, clock() - began
summary = sv.summary(trace)
spent["Worst R-hat"], spent["Least ESS"] = summary["r_hat"].max(), summary["ess_bulk"].min()
print(json.dumps(spent))
"""
LONG_FIT = """
import pymc_sv as sv
y = sv.simulate(10**6, rho=-0.5, random_seed=1)["y"]
sv.fit(y, leverage=True, tune=30, draws=30, cores=2, keep_path="summary", random_seed=1, quiet=True)
"""


def in_new_process(script: str, **environment: str) -> str:
    """Return what a script prints."""
    command = [sys.executable, "-c", script]
    return subprocess.run(
        command,
        env=os.environ | environment,
        cwd=ROOT,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    ).stdout


def default_fit() -> None:
    """Break a default fit down, with empty caches and then with warm ones."""
    with tempfile.TemporaryDirectory() as folder:
        caches = {
            "NUMBA_CACHE_DIR": f"{folder}/numba",
            "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor",
        }
        first, later = (json.loads(in_new_process(DEFAULT_FIT, **caches)) for _ in range(2))
    digits = {"Worst R-hat": 3, "Least ESS": 0}
    rows = [
        {
            "Seconds": stage,
            **{
                label: f"{run[stage]:.{digits.get(stage, 1)}f}"
                for label, run in (("First use", first), ("Warm caches", later))
            },
        }
        for stage in later
    ]
    publish("performance.md", "wall", rows)


def sweep_times() -> None:
    """Time the joint sampler's sweep at each length."""
    rows = []
    for n in (10**3, 10**4, 10**5, 10**6):
        model = sv.build_model(sv.simulate(n, rho=-0.5, random_seed=1)["y"], leverage=True)
        step, point, count = (
            sv.JointSampler(model["h"], model=model, rng=1),
            model.initial_point(),
            max(5 * 10**6 // n, 40),
        )
        for _ in range(200):
            point, _ = step.step(point)
        step.stop_tuning()
        began = time.perf_counter()
        for _ in range(count):
            point, (stats,) = step.step(point)
        seconds = (time.perf_counter() - began) / count
        rows.append(
            {
                "n": f"{n:,}",
                "ms per sweep": short(1e3 * seconds),
                "ns per return": short(1e9 * seconds / n),
                "Leapfrog steps": int(stats["n_leapfrog"]),
            }
        )
    publish("performance.md", "lengths", rows)


def peak_memory(script: str) -> float:
    """Return the peak GB of a process and its children, shared pages once. Linux only."""
    peak = 0
    with subprocess.Popen([sys.executable, "-c", script]) as process:
        while process.poll() is None:
            try:
                children = (
                    Path(f"/proc/{process.pid}/task/{process.pid}/children").read_text().split()
                )
                reports = [
                    Path(f"/proc/{pid}/smaps_rollup").read_text()
                    for pid in (process.pid, *children)
                ]
                peak = max(peak, sum(int(report.split("Pss:")[1].split()[0]) for report in reports))
            except (OSError, IndexError):
                pass
            time.sleep(0.2)
    return peak * 1024 / 1e9


def memory() -> None:
    """Measure a very long series."""
    job = 'Peak memory of all processes, n = 1,000,000, `keep_path="summary"`'
    publish("performance.md", "jobs", [{"Job": job, "Result": f"{peak_memory(LONG_FIT):.2f} GB"}])


if __name__ == "__main__":
    run_chosen(default_fit, sweep_times, memory)
