"""What a command prints and writes."""

import itertools
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_sv.files import as_spreadsheet_text, safe_name, write_atomically


class Output:
    """The files of one command. They are checked first, so that no finished work is lost."""

    def __init__(self, folder: Path | None, stem: str, endings: list[str], force: bool) -> None:
        self._force = force
        self.paths = {ending: folder / f"{safe_name(stem)}{ending}" for ending in endings if folder}
        for path in self.paths.values():
            if path.is_dir() or (os.path.lexists(path) and not force):
                fix = "Move that folder" if path.is_dir() else "Pass --force to replace it"
                raise FileExistsError(f"{path} exists. {fix}, or choose another --output.")
        if folder:
            existing = next(
                parent for parent in (folder, *folder.absolute().parents) if parent.exists()
            )
            if not (existing.is_dir() and os.access(existing, os.W_OK)):
                raise OSError(
                    f"{existing} is not a folder that can be written to. Choose another --output."
                )

    def write(self, ending: str, writer: Callable[[Path], Any]) -> None:
        """Write one of the files, if files were asked for."""
        if self.paths:
            write_atomically(self.paths[ending], writer, self._force)

    def write_beside(self, ending: str, mark: str, writer: Callable[[Path], Any]) -> Path:
        """Write a file under a marked name that no other has, and return that."""
        usual = self.paths[ending]
        names = (usual.with_stem(f"{usual.stem}{mark}{i or ''}") for i in itertools.count())
        write_atomically(path := next(x for x in names if not os.path.lexists(x)), writer, False)
        return path

    def write_table(self, ending: str, table: pd.DataFrame, series: str) -> None:
        """Write a table as CSV, with the series' name in each row."""
        rows = table.reset_index()
        rows.insert(0, "series", series)
        rows = rows.map(lambda cell: as_spreadsheet_text(cell) if isinstance(cell, str) else cell)
        self.write(ending, lambda path: rows.to_csv(path, index=False))

    def write_plot(self, ending: str, draw: Callable[..., Any]) -> None:
        """Write a plot as PNG. A bare figure needs no display."""

        def save(path: Path) -> None:
            from matplotlib.figure import Figure

            figure = Figure(figsize=(10, 4), layout="constrained")
            draw(ax=figure.subplots())
            figure.savefig(path, format="png", dpi=130)

        self.write(ending, save)


def render(
    table: pd.DataFrame, series: str, output: Output, notes: list[str], as_json: bool
) -> str:
    """Return the text for standard output."""
    if not as_json:
        return table.to_string(float_format=lambda x: f"{x:.4g}" if abs(x) < 100 else f"{x:.2f}")
    rows = json.loads(
        table.reset_index().to_json(orient="records", date_format="iso", double_precision=15)
    )
    files = [str(path) for path in output.paths.values()]
    return json.dumps(
        {"series": series, "table": rows, "files": files, "warnings": notes}, indent=2
    )
