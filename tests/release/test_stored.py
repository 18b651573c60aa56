"""A trace saved by an earlier release must open whole. Never regenerate these files."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_sv as sv
from pymc_sv._compat import get_group, group_names, set_group

FIRST = Path(__file__).with_name("bf9606f")
FACTS = json.loads((FIRST / "traces.json").read_text())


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


@pytest.mark.parametrize("name", FACTS)
def test_a_trace_of_each_ready_made_model_gives_the_released_results(name):
    trace, facts = sv.load_trace(FIRST / f"{name}.nc"), FACTS[name]
    variables = {group: sorted(get_group(trace, group).data_vars) for group in group_names(trace)}
    assert variables == facts["variables"]
    assert sv.summary(trace)["mean"].to_dict() == pytest.approx(facts["means"])
    assert set(facts["predictions"]) <= set(sv.forecast(trace, 2).predictions.data_vars)
    if "value_at_risk" in facts:
        # Both sides are quantiles of 200,000 simulated returns, with errors of about 0.5%.
        risk = sv.value_at_risk(trace, 0.05, 2, random_seed=1)
        assert risk.tolist() == pytest.approx(facts["value_at_risk"], rel=0.03)


def test_a_rerun_reuses_a_released_folder_of_fits(tmp_path):
    folder = shutil.copytree(FIRST / "fits", tmp_path / "fits")
    frame = pd.read_csv(FIRST / "frame.csv", index_col=0, parse_dates=True)
    options = {"output": folder, "draws": 20, "tune": 20, "chains": 1, "random_seed": 1}
    assert sv.fit_many(frame, leverage=True, **options).reused == ["s1", "s2"]
    assert sv.fit_many(frame.tz_localize("America/New_York")[["s1"]], **options).reused == ["s1"]
    assert len(list(folder.iterdir())) == 3
