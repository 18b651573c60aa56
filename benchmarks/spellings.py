"""One model in many spellings, and other paths, beside the ready-made model and pm.sample."""

import sys

import numpy as np

import pymc_sv as sv
from benchmarks.common import (
    QUIET,
    effective_sizes,
    publish,
    rate,
    reference_model,
    series,
    short,
    timed_chain,
)
from tests import spellings

DRAWS, ALL = 2000, spellings.AR1 | spellings.OTHERS
# pm.sample takes minutes on each, so it runs on these alone unless --all is given.
AGAINST_NUTS = ("level_outside", "student_walk")


def main() -> None:
    """Measure each spelling on both series."""
    rows = {name: {"Spelling": name} for name in ALL}
    for data in ("gbpusd", "sp500"):
        y, options = series(data).to_numpy(), {"chains": 1, "draws": DRAWS, **QUIET}
        ready = rate(sv.sample(reference_model(y), **options))
        for name, row in rows.items():
            model = spellings.build(ALL[name], y)
            trace = sv.sample(model, **options)
            sizes = effective_sizes(trace)
            row[f"{data} inefficiency"] = short(DRAWS / min(sizes.values()))
            row[f"{data} over ready-made"] = short(rate(trace) / ready)
            if data == "gbpusd" and name != "two_sigmas":
                later = {"damping": [0.98]} if "damping" in model.named_vars else None
                future = sv.forecast(trace, 1, model=model, data=later, random_seed=1)
                row["Next volatility"] = f"{np.exp(future.predictions['h'].values / 2).mean():.2f}"
                if name in AGAINST_NUTS or "--all" in sys.argv:
                    row["Over pm.sample"] = short(
                        rate(trace) / rate(timed_chain(model, None, 1000))
                    )
    publish("performance.md", "spellings", list(rows.values()))


if __name__ == "__main__":
    main()
