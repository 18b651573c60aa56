"""Panels and the factor model. Name parts on the command line to run only those."""

import time

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

import pymc_sv as sv
from benchmarks.common import QUIET, publish, run_chosen, short, table
from pymc_sv._compat import effective_size, get_group, r_hat

LENGTH = 1000


def panel_model(kind: str, count: int) -> pm.Model:
    """Declare a panel of simulated series whose phi and sigma are their own, shared or drawn."""
    sizes = 0.2 * np.exp(np.random.default_rng(0).normal(0, 0.2 * (kind != "shared"), count))
    y = np.column_stack(
        [sv.simulate(LENGTH, sigma=x, random_seed=i)["y"] for i, x in enumerate(sizes)]
    )
    with pm.Model() as model:
        shape = () if kind == "shared" else count
        if kind == "hierarchical":
            centres, spreads = pm.Normal("centres", [2, -1.5]), pm.HalfNormal("spreads", [0.5, 0.5])
            phi = pt.tanh(pm.Normal("atanh_phi", centres[0], spreads[0], shape=count))
            sigma = pm.LogNormal("sigma", centres[1], spreads[1], shape=count)
        else:
            phi, sigma = (
                sv.SignedBeta("phi", 20, 1.5, shape=shape),
                pm.HalfNormal("sigma", shape=shape),
            )
        h = sv.LogVolatilities("h", pm.Normal("mu", 0, 10, shape=count), phi, sigma, shape=y.shape)
        sv.Returns("y", h, observed=y)
    return model


def sizes_of(values: np.ndarray) -> np.ndarray:
    """Return the effective size of each element."""
    flat = values.reshape(*values.shape[:2], -1)
    return np.array([effective_size(flat[..., i]) for i in range(flat.shape[2])])


def panels() -> None:
    """Time the sweep after warm-up, and find the worst inefficiency factor of phi and sigma."""
    rows = []
    cases = [(kind, k) for kind in ("own", "shared", "hierarchical") for k in (3, 20, 100)]
    for kind, count in [*cases, ("own", 1000)]:
        model, draws, start = panel_model(kind, count), 1000 if count < 1000 else 20, time.time()
        step, point, kept = sv.JointSampler("h", model=model, rng=1), model.initial_point(), []
        built, step.is_alone = time.time() - start, True
        for draw in range(-min(draws * 3, 400), draws):
            step.tune, start = draw < 0, start if draw else time.perf_counter()
            point = step.step(point)[0]
            kept += [np.hstack([x for k, x in point.items() if k not in ("h", "mu")])] * (draw >= 0)
        nanoseconds = (time.perf_counter() - start) * 1e9 / (draws * count * LENGTH)
        factors = draws / sizes_of(np.array(kept)[None]) if draws > 100 else None
        rows.append(
            {"phi and sigma": kind, "Series": count, "Seconds to build": short(built)}
            | {"ns a point": short(nanoseconds)}
            | {
                "Inefficiency: median, worst": ""
                if factors is None
                else f"{np.median(factors):.1f}, {factors.max():.1f}"
            }
        )
    publish("performance.md", "panels", rows)


def currencies() -> None:
    """Measure four factors on the 23 currencies, per second after warm-up."""
    y = 100 * np.log(table("ecb")).diff().iloc[1:]
    priors = {"loadings": pm.Normal.dist(0, 1), "mu": pm.Normal.dist(0, 10)}
    model = sv.build_factor_model(y - y.mean(), 4, priors=priors)
    publish("performance.md", "currencies", [currency_rates(model, seed) for seed in (1, 2, 3)])


def currency_rates(model: pm.Model, seed: int) -> dict[str, object]:
    """Run one chain."""
    step, point, kept = sv.JointSampler("h", model=model, rng=seed), model.initial_point(), []
    step.is_alone, start = True, 0.0
    for draw in range(-1000, 2000):
        step.tune = draw < 0
        start = time.process_time() if draw <= 0 else start
        point = step.step(point)[0]
        kept += [
            (np.append(point["sigma_log__"], point["factor_sigma_log__"]), point["loadings"])
        ] * (draw >= 0)
    seconds, row = time.process_time() - start, {}
    for name, draws in zip(("sigma", "Loadings"), zip(*kept, strict=True), strict=True):
        rates = sizes_of(np.array(draws)[None]) / seconds
        row[f"{name}: median, least"] = f"{short(np.median(rates))}, {short(rates.min())}"
    return {"Seed": seed, **row, "ms a sweep": short(seconds / 2)}


def stocks() -> None:
    """Fit 8 factors, and time that."""
    frame = pd.concat([table(f"sp500_stocks_2015_2020_{part}") for part in "ab"], axis=1)
    past, start = frame.iloc[:-20], time.time()
    trace = sv.sample(sv.build_factor_model(past, 8), chains=2, tune=250, draws=350, **QUIET)
    seconds, posterior = time.time() - start, get_group(trace, "posterior")
    common = (posterior["loadings"] ** 2 * np.exp(posterior["factor_h_last"])).sum("factor")
    variances = (common + np.exp(posterior["h_last"])).values
    worst = max(r_hat(variances[..., i]) for i in range(variances.shape[2]))
    facts = {"Series": past.shape[1], "Days": len(past), "Seconds": short(seconds)}
    publish(
        "performance.md", "stocks", [facts | {"Worst R-hat of the last variances": f"{worst:.3f}"}]
    )


if __name__ == "__main__":
    run_chosen(panels, currencies, stocks)
