from functools import partial

import numpy as np
import pytest
from matplotlib.figure import Figure

import pymc_sv as sv
from tests.helpers import QUICK, draws


def drawn(plot, *arguments, **options):
    figure = Figure()
    ax = figure.subplots()
    assert plot(*arguments, ax=ax, **options) is ax
    figure.draw_without_rendering()
    return ax


def test_volatility_is_the_annualised_median_on_the_dates(fit, crash):
    line = drawn(sv.plot_volatility, fit, annualise=True).lines[-1]
    np.testing.assert_allclose(
        line.get_ydata(), np.sqrt(252) * np.exp(np.median(draws(fit, "h"), (0, 1)) / 2)
    )
    assert line.get_xdata()[-1] == crash.index[-1]


@pytest.mark.parametrize("keep_path", ["summary", 2])
def test_volatility_from_a_path_that_was_not_kept_whole(fit, reopened_fit, crash, keep_path):
    brief = reopened_fit(crash, leverage=True, mean="constant", keep_path=keep_path)
    np.testing.assert_allclose(
        *(drawn(sv.plot_volatility, x).lines[-1].get_ydata() for x in (brief, fit)), rtol=0.1
    )


@pytest.mark.parametrize("kind", ["volatility", "returns"])
@pytest.mark.parametrize("horizon", [1, 20])
def test_forecast_fan(fit, kind, horizon):
    ax = drawn(sv.plot_forecast, sv.forecast(fit, horizon, random_seed=1), kind=kind)
    assert len(ax.collections) == 3
    assert [len(line.get_xdata()) for line in ax.lines] == [100, horizon]


def test_checks_of_the_fit(fit, crash):
    assert np.mean(
        [bar.get_height() for bar in drawn(sv.plot_pit, fit).patches[:20]]
    ) == pytest.approx(1)
    filtered = sv.filter_volatility(fit)
    assert len(drawn(sv.plot_residuals, filtered).lines[-1].get_xdata()) == len(crash)
    assert len(drawn(sv.plot_residuals, filtered, kind="autocorrelation").containers) == 2
    assert drawn(sv.plot_prior_posterior, fit, "rho").get_legend_handles_labels()[1] == [
        "prior",
        "posterior",
    ]


def test_sampler_plots(short):
    samplers = {"joint": "joint", "reweighted": partial(sv.MixtureFFBS, correction="reweight")}
    table, traces = sv.compare_samplers(
        sv.build_model(short), samplers, return_traces=True, **QUICK
    )
    assert max(
        bar.get_width() for bar in drawn(sv.plot_efficiency, table).patches
    ) == pytest.approx(table["ess_per_second"].groupby("sampler").min().max())
    assert [line.get_ydata()[0] for line in drawn(sv.plot_autocorrelation, traces).lines[:2]] == [
        1,
        1,
    ]
    assert len(drawn(sv.plot_log_weights, traces["reweighted"]).patches) == 50
    with pytest.raises(ValueError, match="no log weights"):
        sv.plot_log_weights(traces["joint"])
    with pytest.raises(ValueError, match=r"sv\.forecast"):
        sv.plot_forecast(traces["joint"])
