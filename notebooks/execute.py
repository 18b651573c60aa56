"""Run the notebooks and save their outputs. With --quick, use fewer draws and save nothing."""

import os
import re
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

QUICK = "--quick" in sys.argv


def execute(path: Path) -> None:
    """Run one notebook."""
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, timeout=1200, record_timing=False, store_widget_state=False).execute()
    for output in (output for cell in notebook.cells for output in cell.get("outputs", [])):
        if output.output_type == "stream":
            # A warning starts with the path of a file on this machine.
            output.text = re.sub(r"^\S+\.py:\d+: ", "", output.text, flags=re.M)
    if not QUICK:
        nbformat.write(notebook, path)
    print("ran", path.name, flush=True)


if __name__ == "__main__":
    if QUICK:
        os.environ["PYMC_SV_DRAWS"] = "100"
    named = [Path(name) for name in sys.argv[1:] if name != "--quick"]
    # Saved notebooks show timings, so those run one at a time.
    with ThreadPoolExecutor(2 if QUICK else 1) as pool:
        list(pool.map(execute, named or sorted(Path(__file__).parent.glob("*.ipynb"))))
