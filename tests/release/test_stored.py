"""A trace saved by an earlier release must open whole. Never regenerate these files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_sv as sv
from pymc_sv._compat import get_group, group_names, set_group

FIRST, SECOND = (Path(__file__).with_name(name) for name in ("bf9606f", "3c53302"))
FACTS = {
    folder / f"{name}.nc": facts
    for folder in (FIRST, SECOND)
    for name, facts in json.loads((folder / "traces.json").read_text()).items()
}


def table(path):
    return pd.read_csv(path, index_col=0, parse_dates=True)


def released_panel():
    """A panel is not ready-made, so its trace is analysed with the model that was sampled."""
    frame = table(SECOND / "frame.csv")
    with pm.Model(coords={"time": frame.index, "series": frame.columns}) as model:
        mu, phi = pm.Normal("mu", 0, 3, dims="series"), sv.SignedBeta("phi", 20, 1.5)
        sigma = pm.HalfNormal("sigma", 0.5, dims="series")
        h = sv.LogVolatilities("h", mu, phi, sigma, dims=("time", "series"))
        sv.Returns("y", h, observed=frame, dims=("time", "series"))
    return model


@pytest.fixture
def stored():
    return sv.load_trace(Path(__file__).with_name("format1.nc"))


def test_format_1_opens_and_still_describes_its_model(stored):
    groups = {
        "posterior",
        "sample_stats",
        "observed_data",
        "constant_data",
        "path_summary",
        "path_draws",
    }
    assert set(group_names(stored)) == groups
    names = ["mu", "phi", "sigma2", "beta[const]", "beta[ar1]", "beta[x]", "sigma"]
    assert list(sv.summary(stored).index) == names
    medians = get_group(stored, "posterior").median(("chain", "draw"))
    y, mean = (
        stored.observed_data["y"].values,
        stored.constant_data["design"].values @ medians["beta"].values,
    )
    values = {name: float(medians[name]) for name in ("mu", "phi", "sigma")}
    assert sv.log_likelihood(stored) == pytest.approx(
        sv.log_likelihood(y, mean=mean, rho=-0.4, **values)
    )
    assert np.isfinite(sv.marginal_likelihood(stored, draws=100, random_seed=1).log_evidence)
    assert (
        sv.forecast(stored, 1, regressors=pd.DataFrame({"x": [0.0]})).predictions["y"].size == 100
    )


def test_a_later_format_is_refused(stored):
    set_group(stored, "posterior", get_group(stored, "posterior").assign_attrs(pymc_sv_format=2))
    with pytest.raises(ValueError, match="Upgrade pymc_sv"):
        sv.log_likelihood(stored)


@pytest.mark.parametrize("path", FACTS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_trace_of_each_kind_gives_the_released_results(path):
    trace, facts = sv.load_trace(path), FACTS[path]
    model = {"model": released_panel()} if path.stem == "panel" else {}
    variables = {group: sorted(get_group(trace, group).data_vars) for group in group_names(trace)}
    assert variables == facts["variables"]
    assert sv.summary(trace)["mean"].to_dict() == pytest.approx(facts["means"])
    assert set(facts["predictions"]) <= set(sv.forecast(trace, 2, **model).predictions.data_vars)
    if "value_at_risk" in facts:
        # Both sides are quantiles of 200,000 simulated returns, with errors of about 0.5%.
        risk = sv.value_at_risk(
            trace, 0.05, 2, weights=facts.get("weights"), random_seed=1, **model
        )
        assert risk.tolist() == pytest.approx(facts["value_at_risk"], rel=0.03)
    if "log_likelihood" in facts:
        assert sv.log_likelihood(trace) == pytest.approx(facts["log_likelihood"])
    if "last_covariance" in facts:
        covariance = sv.covariances(trace, dates="last")["covariance"].mean(("chain", "draw"))
        assert covariance.values.ravel() == pytest.approx(facts["last_covariance"])


def test_a_rerun_reuses_a_released_folder_of_fits(tmp_path):
    folder = shutil.copytree(FIRST / "fits", tmp_path / "fits")
    frame = table(FIRST / "frame.csv")
    options = {"output": folder, "draws": 20, "tune": 20, "chains": 1, "random_seed": 1}
    assert sv.fit_many(frame, leverage=True, **options).reused == ["s1", "s2"]
    assert sv.fit_many(frame.tz_localize("America/New_York")[["s1"]], **options).reused == ["s1"]
    assert len(list(folder.iterdir())) == 3


def test_a_rerun_reuses_released_fits_with_realised_variances(tmp_path):
    folder = shutil.copytree(SECOND / "fits", tmp_path / "fits")
    frame, realised = table(SECOND / "frame.csv")[["s1", "s2"]], table(SECOND / "realised.csv")
    options = {"output": folder, "draws": 20, "tune": 20, "chains": 1, "random_seed": 1}
    fits = sv.fit_many(frame, errors="skew", season="weekday", realised=realised, **options)
    assert fits.reused == ["s1", "s2"]
    assert len(list(folder.iterdir())) == 2
    assert (sv.value_at_risk(fits["s2"], paths=2000) > 0).all()
