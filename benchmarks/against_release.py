"""Whole jobs beside another checkout, each in a new process with warm caches.

Usage: python -m benchmarks.against_release FOLDER
"""

import json
import os
import subprocess
import sys

from benchmarks.common import DATA, ROOT, publish, short

# It uses only what every release has, and prints each job's seconds.
JOBS = """
import json, sys, time, warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
import arviz as az, numpy as np, pandas as pd, pymc_sv as sv
warnings.simplefilter("ignore")
def table(prefix):
    return pd.read_csv(next(Path(sys.argv[1]).glob(prefix + "*.csv")), index_col=0)
def seconds(job, repeats=1):
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        job()
        times.append(time.perf_counter() - began)
    return min(times)
quiet, found = {"random_seed": 1, "quiet": True}, {}
pound = table("gbpusd")["ret"].to_numpy()
model = sv.build_model(pound - pound.mean())
for make in (sv.JointSampler, sv.MixtureFFBS, sv.ASIS, sv.BlockMH):
    step = make(model["h"], model=model)
    sv.sample(model, step, chains=1, tune=110, draws=5, **quiet)
    trace = sv.sample(model, step, chains=1, draws=40_000 // step.sweeps, **quiet)
    size = min(float(az.ess(trace.posterior[x].values)) for x in ("mu", "phi", "sigma"))
    label = f"1,000 effective draws of `{make.__name__}`, `gbpusd sv`"
    found[label] = 1000 * trace.posterior.attrs["sampling_time"] / size
y = sv.datasets.load("sp500")
for cores in (2, 1):
    job = lambda: sv.fit(y, leverage=True, cores=cores, **quiet)
    found[f"Default fit of `sp500` with leverage, {cores} of 2 cores"] = seconds(job, 2)
frame = (100 * np.log(table("ecb")).diff().iloc[1:]).reset_index(drop=True)
with ProcessPoolExecutor(2) as pool:
    batch = lambda x: sv.fit_many(x, pool, random_seed=1, progressbar=False)
    batch(frame.iloc[:, :2])
    found["`fit_many` on 23 currencies"] = seconds(lambda: batch(frame))
five = frame[["USD", "GBP", "JPY", "CHF", "SEK"]]
sv.sample(sv.build_cholesky_model(five), chains=1, tune=2, draws=2, **quiet)
job = lambda: sv.sample(sv.build_cholesky_model(five), **quiet)
found["Cholesky model of five currencies"] = seconds(job)
print(json.dumps(found))
"""


def main() -> None:
    """Run the jobs in both checkouts."""
    folders = [x for x in sys.argv[1:] if x != "--write"]
    if len(folders) != 1:
        raise SystemExit(__doc__)
    found = []
    for folder in (folders[0], ROOT):
        command, setting = [sys.executable, "-c", JOBS, DATA], {"PYTHONPATH": str(folder)}
        output = subprocess.check_output(command, cwd=folder, env=os.environ | setting)
        found.append(json.loads(output.splitlines()[-1]))
    rows = [
        {"Seconds": job, "0.1.0": short(old), "Now": short(new), "Ratio": f"{old / new:.1f}"}
        for (job, old), new in zip(found[0].items(), found[1].values(), strict=True)
    ]
    publish("performance.md", "release", rows)


if __name__ == "__main__":
    main()
