import pytest

from pymc_sv.analysis import continuation
from pymc_sv.graph import binding, model, rows
from tests.generator import Recipe, check_density, check_forecast, survey


def accepted_share(outcomes, step):
    return outcomes[step, "accepted"] / (outcomes[step, "accepted"] + outcomes[step, "refused"])


@pytest.mark.slow
def test_a_step_has_the_model_s_own_density_or_refuses():
    assert accepted_share(survey(check_density, 15), "JointSampler") > 0.75


@pytest.mark.slow
def test_a_forecast_is_the_longer_model_s_or_is_refused():
    assert accepted_share(survey(check_forecast, 12), "forecast") > 0.4


@pytest.mark.parametrize("path", ["second_order", "our_second_order"])
def test_terms_on_a_banded_path_are_booked_once(path):
    assert check_density(Recipe(path=path, law="skewed")) == "accepted"


def test_power_terms_keyed_by_name_fail(monkeypatch):
    terms = model.Reading.log_terms
    monkeypatch.setattr(
        model.Reading,
        "log_terms",
        lambda *a, **k: list({x.name: (x, term) for x, term in terms(*a, **k)}.values()),
    )
    with pytest.raises(AssertionError):
        check_density(Recipe(extra="potential twice"))


def test_power_a_broadcast_mean_taken_as_pointwise_fails(monkeypatch):
    monkeypatch.setattr(binding.Plan, "link_times", lambda *arguments: None)
    with pytest.raises(AssertionError):
        check_density(Recipe(mean="broadcast", step="BlockMH"))


@pytest.mark.slow
def test_power_a_coarser_path_taken_as_daily_fails(monkeypatch):
    monkeypatch.setattr(
        rows, "_gathered", lambda source, index, lift, axis, at: lift(source, axis, at)
    )
    recipe = Recipe(view="coarse", scale="log sd")
    assert check_forecast(recipe) != "accepted"
    # The analysis' own try stops this fault, so the generator sees it only without that.
    monkeypatch.setattr(continuation, "try_forecast", lambda fitted: None)
    with pytest.raises(AssertionError):
        check_forecast(recipe)


@pytest.mark.slow
def test_power_a_dropped_floor_fails(monkeypatch):
    recipe = Recipe(scale="floor", unit=0.01)
    assert check_forecast(recipe) == "accepted"
    without, run = Recipe(unit=0.01).declare(8), continuation.continue_model

    def on_the_other_model(fitted, clock, *arguments):
        other = type(fitted)(fitted.trace, without, 0)
        return run(other, type(clock)(other), *arguments)

    monkeypatch.setattr("pymc_sv.analysis.forecast.continue_model", on_the_other_model)
    with pytest.raises(AssertionError):
        check_forecast(recipe)
