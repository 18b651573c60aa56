import os
import signal

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy.signal import lfilter

import pymc_sv as sv
from pymc_sv._compat import PYMC_6, get_group
from pymc_sv.sampling import memory
from pymc_sv.sampling.mixing import geweke_p_value, inefficiency
from tests.helpers import QUICK, draws

SMALL = QUICK | {"chains": 2, "cores": 1, "tune": 50, "draws": 40}


@pytest.fixture(scope="module")
def model(short):
    return sv.build_model(short, leverage=True)


def test_sample_returns_what_pm_sample_returns(model, short):
    ours, plain = (
        sv.sample(model, **SMALL),
        pm.sample(step=sv.JointSampler(model["h"], model=model), model=model, **SMALL),
    )
    assert type(ours) is type(plain)
    np.testing.assert_array_equal(draws(ours, "h"), draws(plain, "h"))
    # The loops undo the parameters' transforms with different code, which may round differently.
    xr.testing.assert_allclose(
        get_group(ours, "posterior"), get_group(plain, "posterior"), 1e-14, 1e-15
    )
    assert get_group(ours, "sample_stats").equals(get_group(plain, "sample_stats"))
    assert (
        ours.posterior.attrs["pymc_sv_format"] == plain.constant_data["pymc_sv_format"].item() == 1
    )
    assert ours.posterior["time"].to_index().equals(short.index)


def test_every_way_of_keeping_the_path_sees_the_same_draws(short):
    model = sv.build_model(short, leverage=True, errors="t")
    full, thinned, brief = (
        sv.sample(model, keep_path=keep, **SMALL) for keep in ("all", 7, "summary")
    )
    for name in ("h", "y_lambda"):
        path = draws(full, name)
        np.testing.assert_array_equal(get_group(thinned, "path_draws")[name], path[:, ::7])
        for trace in (thinned, brief):
            assert name not in trace.posterior
            np.testing.assert_array_equal(draws(trace, f"{name}_last"), path[..., -1])
            np.testing.assert_allclose(
                get_group(trace, "path_summary")[f"{name}_mean"], path.mean(1)
            )
            np.testing.assert_allclose(
                get_group(trace, "path_summary")[f"{name}_sd"], path.std(1, ddof=1)
            )


def test_large_paths_are_summarised_or_refused_at_once(model, monkeypatch):
    with pytest.raises(MemoryError, match="keep_path='summary'"):
        sv.sample(model, draws=10**10, keep_path="all")
    monkeypatch.setattr(memory, "_AUTOMATIC_LIMIT", 1000)
    assert "h_last" in sv.sample(model, **SMALL).posterior


@pytest.mark.parametrize("cores", [1, 2])
def test_ctrl_c_returns_the_draws_so_far(model, cores):
    sent = []

    def press_ctrl_c(trace, draw):
        if draw.draw_idx == 400 and not sent:
            sent.append(True)
            os.kill(os.getpid(), signal.SIGINT)

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        trace = sv.sample(
            model, **SMALL | {"draws": 3000, "chains": 3, "cores": cores}, callback=press_ctrl_c
        )
    finally:
        signal.signal(signal.SIGINT, previous)
    chains, length = draws(trace, "mu").shape
    assert 100 < length <= 351
    assert chains <= cores
    whole = sv.sample(model, **SMALL | {"draws": length, "chains": 3})
    for mu, h in zip(draws(trace, "mu"), draws(trace, "h"), strict=True):
        (chain,) = np.flatnonzero((draws(whole, "mu") == mu).all(axis=1))
        np.testing.assert_array_equal(h, draws(whole, "h")[chain])


def test_auto_leaves_to_nuts_what_no_step_can_take_and_warns_once(short):
    with pm.Model() as model:
        h = pt.abs(pm.GaussianRandomWalk("h", sigma=0.1, init_dist=pm.Normal.dist(), shape=20))
        pm.Normal("y", h.cumsum(), pt.exp(pm.Normal("g", shape=20)), observed=short[:20])
    with pytest.warns(UserWarning, match="left to PyMC's own step") as caught:
        assert "tree_depth" in sv.sample(model, **SMALL | {"chains": 1}).sample_stats
    (message,) = (str(x.message) for x in caught if "left to" in str(x.message))
    assert "'h' is left" not in message
    assert "'g' is left" in message and "sv.LogVolatility" in message


def test_poor_convergence_is_a_warning_with_a_remedy(model):
    with pytest.warns(UserWarning, match="effective sample size.*step='joint'"):
        sv.sample(
            model,
            lambda h: sv.BlockMH(h, sweeps=1),
            **SMALL | {"draws": 100, "compute_convergence_checks": True},
        )


def test_mistaken_calls(model, short):
    with pytest.raises(TypeError, match="Did you mean leverage="):
        sv.fit(short, leverge=True)
    with pytest.raises(TypeError, match=r"use sv.fit\(y\)"):
        sv.sample(short)
    with pytest.raises(ValueError, match="step must be one of"):
        sv.sample(model, "gibbs")
    with pytest.raises(ValueError, match="keep_path"):
        sv.sample(model, keep_path=0)
    with pytest.raises(TypeError, match="Did you mean random_seed="):
        sv.fit(short, seed=1)
    with pytest.raises(TypeError, match=r"use sv.sample\(model\)"):
        sv.fit(model)
    with pytest.raises(TypeError, match="inside `with model:`"):
        sv.JointSampler(model["h"])
    with pytest.raises(ValueError, match="Expected a trace with a posterior"):
        sv.summary(model)
    with pytest.raises(ValueError, match=r"sv\.load_trace"):
        sv.summary("fit.nc")
    with pytest.warns(UserWarning, match="target_accept= has no effect"):
        sv.sample(model, target_accept=0.9, **SMALL)


def test_single_precision_is_refused(model, short):
    for call in (lambda: sv.build_model(short), lambda: sv.ASIS(model["h"], model=model)):
        with (
            pytensor.config.change_flags(floatX="float32"),
            pytest.raises(ValueError, match="floatX"),
        ):
            call()


def test_compare_samplers(model):
    table = sv.compare_samplers(
        model, ["joint", "mixture", "asis"], tune=200, draws=600, random_seed=1, quiet=True
    )
    assert list(table.index.unique("sampler")) == ["joint", "mixture", "asis"]
    assert list(table.loc["asis"].index) == ["mu", "phi", "sigma", "rho"]
    assert (table.loc["joint", "distance"] == 0).all()
    assert 0 < table["distance"].abs().max() < 4
    assert table.loc["joint", "inefficiency"].max() < 5 < table.loc["mixture", "inefficiency"].max()
    np.testing.assert_allclose(table["ess_per_second"] * table["seconds"], table["ess_bulk"])


def test_parzen_inefficiency_and_geweke_on_known_chains():
    chains = lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(200, 4000)))
    assert inefficiency(chains) == pytest.approx((1 + 0.8) / (1 - 0.8), rel=0.08)
    assert 0.01 < np.mean([geweke_p_value(chain[None]) < 0.05 for chain in chains]) < 0.12
    assert geweke_p_value(chains[:2] + 3 * (np.arange(4000) < 300)) < 1e-4


def test_arviz_accepts_our_traces(model):
    trace = sv.sample(model, **SMALL | {"draws": 100})
    pm.sample_posterior_predictive(trace, model=model, extend_inferencedata=True, progressbar=False)
    pm.compute_log_likelihood(trace, model=model, progressbar=False)
    names = ["mu", "phi", "sigma", "rho"]
    ours, theirs = sv.summary(trace), az.summary(trace, var_names=names, round_to="none")
    assert list(ours) == [*theirs, "inefficiency", "geweke_p"]
    np.testing.assert_allclose(ours["mean"], theirs.loc[ours.index, "mean"])
    assert trace.log_likelihood["y"].shape == (2, 100, 300)
    for plot in (az.plot_trace, az.plot_pair, az.plot_rank):
        plot(trace, var_names=names[:2])
    (az.plot_ppc_dist if PYMC_6 else az.plot_ppc)(trace)
    assert len(plt.get_fignums()) >= 4
    plt.close("all")
