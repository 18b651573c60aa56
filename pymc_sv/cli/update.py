"""``pymc-sv update``: take a saved fit or state through a longer file, and report the next risk."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_sv.analysis.states.factor_result import FilteredFactors
from pymc_sv.analysis.states.files import is_state_file, read_state
from pymc_sv.analysis.states.portfolio import listed_holdings
from pymc_sv.analysis.states.risk import state_risk
from pymc_sv.analysis.states.rows import date_text
from pymc_sv.cli.inputs import read_many, read_one, read_realised, row_dates
from pymc_sv.cli.output import Output
from pymc_sv.cli.weights import read_weights
from pymc_sv.files import as_spreadsheet_text
from pymc_sv.notices import warn
from pymc_sv.options import tail_probability
from pymc_sv.series import labels_on_clock

_STATE, _COVARIANCE = "-state.nc", "-covariance.csv"
# The first cell of the covariance's file, which the date follows.
_CORNER = "covariance after "
_PATHS, _MOST_SHOWN = 200_000, 6


def run_update(arguments: Namespace) -> tuple[pd.DataFrame, str, Output]:
    """Extend a filter, save it, and return the risk after its last row."""
    level, saved = tail_probability(arguments.level), arguments.saved
    before = _opened(saved, arguments.seed)
    is_state, is_many = is_state_file(saved), isinstance(before, FilteredFactors)
    stem = saved.stem.removesuffix("-state") if is_state else saved.stem
    endings = [_STATE, _COVARIANCE][: 1 + is_many]
    output = Output(arguments.output or saved.parent, stem, endings, force=True)
    if is_state and arguments.output is None:
        output.paths[_STATE] = saved
    rows = (read_many if is_many else read_one)(arguments)[0]
    _require_last_price(before, rows.index, arguments)
    state = before.extend(rows) if is_many else _extended(before, rows, arguments)
    date = date_text(state._times[-1])
    if state is before:
        warn(f"{Path(arguments.source).name} has no row after {date}, the last that was seen.")
    weights, described = _portfolio(state, arguments.weights)
    options = arguments.horizon, weights, _PATHS, arguments.recalibrate, arguments.seed
    risk = state_risk(state, level, *options)
    if not arguments.force:
        _protect(output.paths, state, saved)
    if isinstance(state, FilteredFactors):
        text = _as_csv(state.covariance, date)
        output.write(_COVARIANCE, lambda file: file.write(text))
    # The state comes last, so that a run that fails can simply be repeated.
    path = output.paths[_STATE]
    if state is not before or path != saved:
        if arguments.force and not is_state_file(path):
            path.unlink(missing_ok=True)
        state.save(path)
    units = "percent log return" + " times weight" * is_many
    facts = {"after": date, "level": level, "recalibrate": arguments.recalibrate}
    table = pd.DataFrame({name: x for name, x in facts.items() if x is not None}, risk.index)
    return table.join(risk).assign(units=units, weights=described), stem, output


def _opened(path: Path, seed: int | None) -> Any:
    if is_state_file(path) and (content := read_state(path))[0]["kind"] == "factor":
        return FilteredFactors._reopened(*content)
    # Only the others need PyMC, whose import takes longer than all the rest.
    from pymc_sv.analysis.filtering import filter_volatility

    return filter_volatility(path, random_seed=seed)


def _require_last_price(state: Any, dates: pd.Index, arguments: Namespace) -> None:
    """Refuse prices whose first return is a new one, but not from the state's last date."""
    times = state._times
    if not all(isinstance(x, pd.DatetimeIndex) for x in (times, dates)):
        return
    if (first := labels_on_clock(dates[:1], times, state._clock)[0]) <= times[-1]:
        return
    rows = labels_on_clock(
        row_dates(arguments, isinstance(state, FilteredFactors)), times, state._clock
    )
    if len(earlier := rows[rows < first]) and times[-1] not in earlier:
        raise ValueError(
            f"{Path(arguments.source).name} has no price at {date_text(times[-1])}, the last date "
            "that was seen, so the next return is unknown. Pass a file that includes that date."
        )


def _extended(state: Any, rows: Any, arguments: Namespace) -> Any:
    later, realised = state._extensible().later, read_realised(arguments)
    if realised is None and later.has_measurement:
        warn("The fit has realised variances, and the new rows have none. Pass realised=.")
    return state.extend(rows, realised=realised)


def _portfolio(state: Any, texts: list[str] | None) -> tuple[Any, str]:
    """Return the weights, and a line that says what they are."""
    if not isinstance(state, FilteredFactors):
        return texts, "1"
    if not texts:
        held = listed_holdings(None, state._is_listed())
        return held, f"equal, 1/{np.count_nonzero(held)} each"
    weights = read_weights(texts, list(state._names))
    if len(weights) <= _MOST_SHOWN:
        return weights, " ".join(f"{name}={value:g}" for name, value in weights.items())
    values = np.array(list(weights.values()))
    return weights, f"{values.size} holdings, net {values.sum():g}, gross {abs(values).sum():g}"


def _protect(paths: dict[str, Path], state: Any, saved: Path) -> None:
    """Refuse to replace anything but the files of an earlier update."""
    for ending, path in paths.items():
        if path == saved or not os.path.lexists(path):
            continue
        if ending == _COVARIANCE:
            with path.open("rb") as file:
                fault = None if file.read(len(_CORNER)) == _CORNER.encode() else "another file"
        elif is_state_file(path):
            groups = read_state(path)[1]
            times = groups["table" if "table" in groups else "observed_data"].get_index("time")
            fault = None if times[-1] in state._times else "a state with other or later rows"
        else:
            fault = "another file, or a damaged state"
        if fault:
            raise FileExistsError(
                f"{path} is {fault}. Pass --force to replace it, or choose another --output."
            )


def _as_csv(covariance: pd.DataFrame, date: str) -> bytes:
    """Format the rows whole, which is several times faster than pandas is cell by cell."""
    texts = [as_spreadsheet_text(name) for name in covariance.index]
    names = ['"{}"'.format(x.replace('"', '""')) if {*x} & {*',"\n'} else x for x in texts]
    numbers = ",%.12g" * len(names)
    rows = (name + numbers % tuple(x) for name, x in zip(names, covariance.values, strict=True))
    return "\n".join([",".join([_CORNER + date, *names]), *rows, ""]).encode()
