"""A trace saved by an earlier release must open whole. Never regenerate format1.nc."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymc_sv as sv
from pymc_sv._compat import get_group, group_names, set_group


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
