import pytest

import pymc_sv as sv
from tests.helpers import QUICK


@pytest.fixture(scope="session")
def reopened_fit(tmp_path_factory):
    """Fit, save, and open again, so that nothing but the file carries the model."""

    def fit(y, **options):
        path = tmp_path_factory.mktemp("trace") / "fit.nc"
        sv.fit(y, **QUICK | options).to_netcdf(path)
        return sv.load_trace(path)

    return fit


@pytest.fixture(scope="session")
def crash():
    """Two years of the S&P 500 that end on a fall of 9.5%."""
    return sv.datasets.load("sp500").loc["2006-10-15":"2008-10-15"]


@pytest.fixture(scope="session")
def fit(reopened_fit, crash):
    return reopened_fit(crash, leverage=True, mean="constant", chains=2, cores=1, draws=2000)
