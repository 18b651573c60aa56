"""How the steps behave inside pm.sample."""

import copy
import logging
import pickle

import cloudpickle
import numpy as np
import pymc as pm
import pytest

import pymc_sv as sv
from pymc_sv._compat import get_group
from pymc_sv.kernels.moves.parametrisations import Whitened
from tests.helpers import STEPS, draws, run

each_step = pytest.mark.parametrize("step", STEPS)


@pytest.fixture(scope="module")
def model(short):
    return sv.build_model(short, leverage=True)


@each_step
def test_one_seed_gives_the_same_draws_on_any_cores(model, step):
    step, traces = step(model["h"], model=model), []
    contexts = [
        {"cores": 1},
        {"cores": 2, "mp_ctx": "fork"},
        {"cores": 2, "mp_ctx": "spawn"},
        {"cores": 1},
    ]
    for global_seed, options in enumerate(contexts):
        np.random.seed(global_seed)  # noqa: NPY002
        traces.append(run(model, step, chains=2, tune=110, draws=20, **options))
    for trace in traces[1:]:
        for name in ("h", "rho"):
            np.testing.assert_array_equal(draws(trace, name), draws(traces[0], name))
    assert not np.array_equal(*draws(traces[0], "h"))


@each_step
def test_nothing_adapts_after_tuning(model, step):
    """Many draws later, the step is still the same function of point and random numbers."""
    step, point = step(model["h"], model=model, rng=1), model.initial_point()
    for count in range(121):
        if count == 120:
            step.stop_tuning()
        point, _ = step.step(point)
    frozen, later = copy.deepcopy(step.chain), point
    for _ in range(250):
        later, _ = step.step(later)
    used, results = step.chain, []
    used.stream[:], used.generator = frozen.stream, copy.deepcopy(frozen.generator)
    for step.chain in (frozen, used):
        later = point
        for _ in range(60):
            later, _ = step.step(later)
        results.append(later["h"])
    np.testing.assert_array_equal(*results)


@each_step
def test_sampling_state_restores_a_chain(model, step):
    step = step(model["h"], model=model, rng=1)
    point, _ = step.step(model.initial_point())
    state, before = pickle.loads(cloudpickle.dumps(step.sampling_state)), copy.deepcopy(point)
    first, _ = step.step(point)
    step.sampling_state = state
    np.testing.assert_array_equal(step.step(point)[0]["h"], first["h"])
    np.testing.assert_equal(point, before)
    assert list(first) == list(point)


@each_step
def test_no_warm_up_and_a_single_draw(model, step):
    step = step(model["h"], model=model)
    starts = run(model, step, tune=0, draws=1, chains=3, cores=1)
    assert len(np.unique(draws(starts, "sigma"))) == 3
    assert draws(starts, "h").std(axis=2).min() > 0.1
    stats = get_group(run(model, step, tune=0, draws=100), "sample_stats")
    assert min(stats["path_accept"].mean(), stats["parameter_accept"].mean()) > 0.3


def test_the_joint_sampler_sweeps_more_where_lambda_cannot_follow(short):
    for options, sweeps in (({}, 1), ({"order": 2}, 3)):
        heavy = sv.build_model(short, leverage=True, errors="t", **options)
        assert sv.JointSampler(heavy["h"], model=heavy).sweeps == sweeps


def test_initvals_are_honoured(model, short):
    step = sv.BlockMH(model["h"], sweeps=1, model=model)
    given = {
        "mu": 9.0,
        "phi": 0.999,
        "sigma": 0.001,
        "h": 9 + 0.001 * np.sin(np.arange(len(short))),
    }
    trace = run(model, step, tune=0, draws=1, initvals=given)
    assert draws(trace, "sigma").max() < 0.01
    assert draws(trace, "h").min() > 8


@each_step
def test_set_data_reaches_an_existing_step(short, step):
    model = sv.build_model(short)
    step = step(model["h"], model=model)
    before = draws(run(model, step, tune=50, draws=50), "h")
    longer = 100 * np.tile(short, 2)
    longer[10] = np.nan
    pm.set_data({"returns": longer}, coords={"time": range(longer.size)}, model=model)
    after = draws(run(model, step, tune=50, draws=50), "h")
    assert after.shape[2] == 600
    assert after.mean() - before.mean() == pytest.approx(np.log(1e4), abs=0.2)


@each_step
@pytest.mark.parametrize(
    "fixed", [("mu", "rho"), ("phi", "sigma"), ("mu", "phi", "sigma", "rho")], ids="+".join
)
def test_constants(short, step, fixed):
    values = {"mu": 0.0, "phi": 0.9, "sigma": 0.35, "rho": -0.5}
    model = sv.build_model(short, leverage=True, priors={name: values[name] for name in fixed})
    posterior = get_group(
        sv.sample(model, step, tune=30, draws=30, chains=1, quiet=True, random_seed=1), "posterior"
    )
    assert set(posterior) == {"h", *values} - set(fixed)
    assert all((variable.std("draw") > 0).all() for variable in posterior.values())


def test_ownership_leaves_other_variables_to_nuts(short):
    with pm.Model() as model:
        centre = pm.Normal("centre")
        h = sv.LogVolatility(
            "h", pm.Normal("mu", centre), 0.9, pm.HalfNormal("sigma"), shape=len(short)
        )
        sv.Returns("y", h, mean=pm.Normal("b") + pm.math.tanh(pm.Normal("c")), observed=short)
        step = sv.ASIS(h)
        assert [value.name for value in sv.ASIS(h, parameters=None).vars] == ["h"]
    assert {value.name for value in step.vars} == {"h", "mu", "sigma_log__", "b"}
    trace = run(model, step, tune=30, draws=30)
    assert {"tree_depth", "path_accept", "mean_accept"} <= set(get_group(trace, "sample_stats"))
    assert get_group(trace, "sample_stats")["mean_accept"].min() == 1


def test_rates_show_in_the_progress_bar_of_a_series_with_gaps(short, capsys_with_bar):
    sv.fit(short.mask(short > 2), tune=20, draws=20, chains=1, random_seed=1)
    assert "accept" in "".join(capsys_with_bar.readouterr())


def test_a_chain_that_barely_moves_is_reported(model, monkeypatch, caplog):
    monkeypatch.setattr(Whitened, "evaluate", lambda *arguments: -np.inf)
    with caplog.at_level(logging.WARNING):
        run(model, sv.JointSampler(model["h"], model=model), tune=0, draws=250)
    assert caplog.text.count("barely moving: parameter_accept is 0.0%") == 1
    assert "Try a longer warm-up" in caplog.text


def test_a_given_block_count_is_kept_and_a_free_one_is_tuned(series):
    model = sv.build_model(series["nikkei"], leverage=True)
    given, tuned = (
        get_group(
            run(model, sv.BlockMH(model["h"], blocks=blocks, sweeps=1, model=model), draws=200),
            "sample_stats",
        )
        for blocks in (40, None)
    )
    assert (given["n_blocks"] == 40).all()
    # Omori and Watanabe's Table 6 has 0.852 and 0.856 with 40 blocks.
    assert min(given["screen_accept"].mean(), given["path_accept"].mean()) > 0.85
    assert np.ptp(tuned["n_blocks"].values) == 0
    assert tuned["path_accept"].mean() > 0.7


def test_posterior_mode_zeroes_the_model_s_gradient(short):
    values, y = {"mu": 0.2, "phi": 0.9, "sigma": 0.3, "rho": -0.6}, short.mask(short > 2)
    mode = sv.posterior_mode(y, **values)
    gradient = sv.build_model(y, leverage=True, priors=values).compile_dlogp(mode="FAST_COMPILE")
    assert mode.index.equals(short.index)
    assert np.abs(gradient({"h": mode.to_numpy()})).max() < 1e-4
