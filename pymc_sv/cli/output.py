"""What a command prints and writes."""

import io
import itertools
import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from pymc_sv.files import as_spreadsheet_text, prepare_folder, safe_name, write_atomically


class Output:
    """The files of one command. They are checked first, so that no finished work is lost.

    A table that ``is_restated`` by each rerun may be there already, if it says the same.
    """

    def __init__(
        self,
        folder: Path | None,
        stem: str,
        endings: list[str],
        force: bool,
        is_restated: bool = False,
    ) -> None:
        self._force, self._is_restated = force, is_restated
        self.paths = {ending: folder / f"{safe_name(stem)}{ending}" for ending in endings if folder}
        if folder:
            prepare_folder(folder)
        for path in self.paths.values():
            if path.is_dir() or (os.path.lexists(path) and not (force or is_restated)):
                fix = "Move that folder" if path.is_dir() else "Pass --force to replace it"
                raise FileExistsError(f"{path} exists. {fix}, or choose another --output.")

    def write(self, ending: str, writer: Callable[[Any], Any]) -> None:
        """Write one of the files, if files were asked for."""
        if self.paths:
            write_atomically(self.paths[ending], writer, self._force)

    def write_beside(self, ending: str, mark: str, writer: Callable[[Any], Any]) -> Path:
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
        if self._is_restated and not self._force and os.path.lexists(path := self.paths[ending]):
            if _says_the_same(path, rows):
                return
            raise FileExistsError(
                f"{path} is the table of other fits. Pass --force to replace it, or choose another "
                "--output. The new fits are saved, and a rerun with --force reuses them."
            )
        self.write(ending, lambda file: rows.to_csv(file, index=False))

    def write_plot(self, ending: str, draw: Callable[..., Any]) -> None:
        """Write a plot as PNG. A bare figure needs no display."""

        def save(file: Any) -> None:
            from matplotlib.figure import Figure

            figure = Figure(figsize=(10, 4), layout="constrained")
            draw(ax=figure.subplots())
            figure.savefig(file, format="png", dpi=130)

        self.write(ending, save)


def _says_the_same(path: Path, rows: pd.DataFrame) -> bool:
    """Compare a saved table with a new one, up to rounding and to columns added since."""
    try:
        old, new = pd.read_csv(path), pd.read_csv(io.StringIO(rows.to_csv(index=False)))
        pd.testing.assert_frame_equal(old, new.iloc[:, : old.shape[1]])
    except (AssertionError, OSError, ValueError):
        return False
    return True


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
