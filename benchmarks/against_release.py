"""The jobs of :mod:`benchmarks.jobs` beside another checkout, one job at a time.

Usage: python -m benchmarks.against_release FOLDER [JOB ...]
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.common import DATA, ROOT, short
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
    """Print each job's effective draws per second in both checkouts."""
    if not sys.argv[1:]:
        raise SystemExit(__doc__)
    for name in sys.argv[2:] or JOBS:
        old, new = (run(folder, name) for folder in (sys.argv[1], ROOT))
        ratios = (new["size"] / new[x] / (old["size"] / old[x]) for x in ("call", "chain"))
        rates = " and ".join(short(x["size"] / x["call"]) for x in (old, new))
        print("{}: {}; ratio {:.2f}, of the chains alone {:.2f}".format(name, rates, *ratios))


if __name__ == "__main__":
    main()
