"""The cost of the VAR's kinds of volatility, and of its drift, on three quarterly series."""

import time

import pymc_sv as sv
from benchmarks.common import QUIET, publish, short, table
from benchmarks.many import sizes_of
from pymc_sv._compat import get_group


def main() -> None:
    """Time one chain of each, after a short run that compiles."""
    rows, given = [], [{"volatility": x} for x in ("independent", "correlated", "common")]
    for own in (*given, {"drift": True}):
        model = sv.build_var_model(table("primiceri"), 2, **own)
        sv.sample(model, chains=1, tune=5, draws=5, **QUIET)
        start = time.process_time()
        posterior = get_group(sv.sample(model, chains=1, tune=300, **QUIET), "posterior")
        seconds = time.process_time() - start
        size = min(sizes_of(x.values).min() for x in posterior.values() if "time" not in x.dims)
        ((key, value),) = own.items()
        row = {"Option": f"`{key}={value!r}`".replace("'", '"'), "CPU seconds": short(seconds)}
        rows.append(row | {"Least effective draws": short(float(f"{size:.2g}"))})
    publish("macro.md", "options", rows)


if __name__ == "__main__":
    main()
