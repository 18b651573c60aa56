"""Wall time and memory: a default fit, and long series."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pymc_sv as sv
from benchmarks import stochvol_peer
from benchmarks.common import ROOT, publish, run_chosen, short
from pymc_sv._compat import effective_size

# Run in a new process. It prints the seconds of the fit, and its least effective size.
FIT = """
import time
import pymc_sv as sv
from benchmarks.common import effective_sizes, table
data, sample = {data}, sv.sample
began = time.perf_counter()
trace = sample({model}, random_seed=1, quiet=True)
print([time.perf_counter() - began, time.time(), min(effective_sizes(trace).values())])
"""
FITS = {
    "S&P 500 with leverage, 5,030 days": (
        "sv.datasets.load('sp500')",
        "sv.build_model(data, leverage=True)",
    ),
    "A VAR(2) of 3 series": ("table('primiceri')", "sv.build_var_model(data, 2)"),
    "3 factors, 12 stocks, 755 days": (
        "table('sp500_stocks_2015_2020_a').join(table('sp500_stocks_2015_2020_b'))[-755:]"
        "['AAPL MSFT AMZN JPM BAC XOM CVX JNJ PFE KO WMT BA'.split()]",
        "sv.build_factor_model(data, 3)",
    ),
}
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
    """Time whole processes that fit at the defaults, with empty caches and then with warm ones."""
    rows = []
    for label, (data, model) in FITS.items():
        row = {"Default fit": label}
        with tempfile.TemporaryDirectory() as folder:
            caches = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            for column in ("First time", "Later"):
                began, script = time.time(), FIT.format(data=data, model=model)
                fit, ended, size = json.loads(in_new_process(script, **caches))
                row[column] = short(ended - began)
                print(f"{label}, {column}: the fit itself took {fit:.1f} seconds")
        rows.append(row | {"Least effective draws": short(size)})
    if stochvol_peer.is_present():
        draws, _, seconds = stochvol_peer.run(sv.datasets.load("sp500").to_numpy(), True, True)
        size = min(effective_size(x[None]) for x in draws.T)
        theirs = {"Default fit": "The same by stochvol's `svlsample`", "Later": short(seconds)}
        rows.insert(1, theirs | {"Least effective draws": short(size)})
        ours, theirs = (
            {
                "A whole default run": name,
                "Seconds": row["Later"],
                "Effective draws": row["Least effective draws"],
            }
            for name, row in zip(("`sv.fit`", "stochvol's `svlsample`"), rows, strict=False)
        )
        publish("../README.md", "run", [ours, theirs])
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
            point, _ = step.step(point)
        seconds = (time.perf_counter() - began) / count
        rows.append(
            {
                "n": f"{n:,}",
                "ms per sweep": short(1e3 * seconds),
                "ns per return": short(1e9 * seconds / n),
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
