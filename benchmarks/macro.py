"""Trend inflation, drifting coefficients and VARs, beside pm.sample on the same model."""

import time

import numpy as np
import pymc as pm

import pymc_sv as sv
from benchmarks import numpyro_peer
from benchmarks.common import QUIET, publish, run_chosen, short, table, timed_chain
from benchmarks.many import sizes_of
from pymc_sv._compat import effective_size, get_group
from tests import macro

DRAWS = 1500


def measure(label: str, model: pm.Model, names: list[str], against_nuts: bool) -> dict[str, str]:
    """Return the worst inefficiency factor of some variables, and the gain in speed."""

    def least(trace: object) -> tuple[float, float]:
        posterior = get_group(trace, "posterior")
        size = min(sizes_of(posterior[name].values).min() for name in names)
        return size, size / posterior.attrs["sampling_time"]

    size, rate = least(sv.sample(model, chains=1, tune=500, draws=DRAWS, **QUIET))
    row = {"Model": label, "Inefficiency": short(DRAWS / size), "ESS per second": short(rate)}
    if against_nuts:
        row["Over pm.sample"] = short(rate / least(timed_chain(model, None, 300, 300))[1])
    return row


def main() -> None:
    """Measure each model."""
    inflation, rows = 400 * np.log(table("oecd")).diff().iloc[1:], []
    for country, y in inflation.items():
        model = macro.trend_inflation(y.to_numpy(), macro.standard)
        rows.append(
            measure(f"Trend inflation, {country}", model, ["h_sd", "g_sd"], country == "us")
        )
    draws, seconds = numpyro_peer.run(
        numpyro_peer.trend_inflation, (inflation["us"].to_numpy(),), 500, DRAWS, 0
    )
    size = min(map(effective_size, draws.values()))
    peer = {"Inefficiency": short(DRAWS / size), "ESS per second": short(size / seconds)}
    rows.append({"Model": "The same by NumPyro, with the trend filtered out by hand"} | peer)
    y, market = (sv.datasets.load(name).to_numpy()[-500:] for name in ("nasdaq", "sp500"))
    rows.append(
        measure("Drifting beta, 500 days", macro.drifting_beta(y, market), ["drift", "sigma"], True)
    )
    names = ["coefficients", "q", "phi", "sigma", "tightness"]
    rows.append(measure("VAR(2), 3 series", sv.build_var_model(table("primiceri"), 2), names, True))
    publish("performance.md", "macro", rows)


def large() -> None:
    """Time the 16 monthly series with 12 lags and Student-t errors, through 2020."""
    start = time.time()
    model = sv.build_var_model(table("fredmd16"), 12, persistence=0.5, errors="t")
    trace = sv.sample(model, chains=1, tune=300, keep_path="summary", **QUIET)
    factors = 1000 / sizes_of(get_group(trace, "posterior")["coefficients"].values[:, :, ::10])
    row = {"Seconds for 300 + 1,000 draws": short(time.time() - start)}
    row["Coefficients' inefficiency: median, worst"] = (
        f"{np.median(factors):.1f}, {factors.max():.0f}"
    )
    publish("performance.md", "large", [row])


if __name__ == "__main__":
    run_chosen(main, large)
