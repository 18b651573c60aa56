"""The jobs of :mod:`benchmarks.jobs` one at a time, and beside another checkout if one is given.

Usage: python -m benchmarks.against_release [FOLDER [JOB ...]]
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import DATA, ROOT, publish, short
from benchmarks.jobs import JOBS


def run(folder: str | Path, name: str) -> dict[str, float]:
    """Measure a job in a new process, which takes the package from a folder."""
    with tempfile.TemporaryDirectory() as only_package:
        # The other checkout's own benchmarks must not hide these.
        Path(only_package, "pymc_sv").symlink_to(Path(folder).resolve() / "pymc_sv")
        setting = {"PYTHONPATH": f"{only_package}{os.pathsep}{ROOT}", "PYMC_SV_DATA": str(DATA)}
        command = [sys.executable, str(ROOT / "benchmarks" / "jobs.py"), name]
        return json.loads(subprocess.check_output(command, env=os.environ | setting))


def main() -> None:
    """Print each job's effective draws per second, and with --write put the costs in the docs."""
    folder, *names = [x for x in sys.argv[1:] if x != "--write"] or [None]
    rows = []
    for name in names or JOBS:
        new, draws = run(ROOT, name), JOBS[name].draws
        seconds = 1000 * new["chain"] / (draws + min(draws, 1000))
        rows.append(
            {"Model": JOBS[name].label, "Seconds to build": short(new["call"] - new["chain"])}
            | {
                "Seconds for 1,000 draws": short(seconds),
                "Inefficiency": short(draws / new["size"]),
            }
        )
        if folder:
            old = run(folder, name)
            ratios = (new["size"] / new[x] / (old["size"] / old[x]) for x in ("call", "chain"))
            rates = " and ".join(short(x["size"] / x["call"]) for x in (old, new))
            print(
                "{}: {}; ratio {:.2f}, of the chains {:.2f}".format(name, rates, *ratios),
                flush=True,
            )
    publish("performance.md", "costs", [row for row in rows if row["Model"]])


if __name__ == "__main__":
    main()
