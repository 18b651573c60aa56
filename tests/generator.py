"""Small PyMC models drawn at random, and two checks that hold for any of them.

A model is refused in words, or else a step's density is the model's own, and a forecast
is what the same model gives when it is declared longer. ``python -m tests.generator 500``
runs both for long, and prints the shares of models that were accepted.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import pymc_sv as sv
from pymc_sv._compat import new_trace
from pymc_sv.kernels.targets.layout import TERMS, VALUE
from tests import spellings
from tests.helpers import scattered_point

PATHS = {k: v for k, v in (spellings.AR1 | spellings.OTHERS).items() if k != "student_shocks"}
PATHS["state_dependent"] = lambda mu, phi, s, n: sv.StateDependentVolatility(
    "h", mu, phi, s, shape=n
)
PATHS["our_second_order"] = lambda mu, phi, s, n: sv.LogVolatility(
    "h", mu, [phi / 2, 0.3], s, shape=n
)
# The path's length is that of the returns plus the number.
VIEWS = {
    "whole": (0, lambda h, n: h),
    "lagged": (1, lambda h, n: h[:-1]),
    "later": (1, lambda h, n: h[1:]),
    "gaps": (2, lambda h, n: h[np.delete(np.arange(n + 2), [1, 4])]),
    "data index": (0, lambda h, n: h[pm.Data("times", np.arange(n))]),
    "coarse": (0, lambda h, n: h[np.arange(n) // 2]),
    "smoothed": (1, lambda h, n: (h[1:] + h[:-1]) / 2),
}
SCALES = {
    "log variance": lambda h, unit: unit * pt.exp(h / 2),
    "log sd": lambda h, unit: pt.exp(h + np.log(unit)),
    "log precision": lambda h, unit: unit / pt.sqrt(pt.exp(h)),
    "factor": lambda h, unit: pm.LogNormal("factor", np.log(unit), 0.3) * pt.exp(h) ** 0.5,
    "signed scale": lambda h, unit: unit * pt.exp(pm.Normal("signed", 0.2, 0.5) * h),
    "added noise": lambda h, unit: pt.sqrt(unit**2 * pt.exp(h) + 4e-5),
    "floor": lambda h, unit: pt.maximum(unit * pt.exp(h / 2), 0.008),
    "data slope": lambda h, unit: unit * pt.exp(pm.Data("slope", 0.5) * h),
    "switch": lambda h, unit: unit * pt.exp(pm.Bernoulli("on", 0.5) * h / 2),
    "covariate": lambda h, unit: unit * pt.exp((h + pm.Normal("gamma") * covariate(h)) / 2),
}
MEANS = {
    "zero": lambda h, sd, unit: 0.0,
    "constant": lambda h, sd, unit: pm.Normal("level", 0, unit),
    "premium": lambda h, sd, unit: pm.Normal("premium") * sd,
    "broadcast": lambda h, sd, unit: unit * np.ones(1) * h[0],
    "change": lambda h, sd, unit: -4 * unit * pt.concatenate([pt.zeros(1), pt.diff(h)]),
    "switched lag": lambda h, sd, unit: (
        unit * pm.Bernoulli("k", 0.4) * pt.concatenate([[0.0], h[:-1]])
    ),
}
LAWS = {
    "normal": lambda mean, sd, y: pm.Normal("y", mean, sd, observed=y),
    "precision": lambda mean, sd, y: pm.Normal("y", mean, tau=sd**-2, observed=y),
    "student": lambda mean, sd, y: pm.StudentT(
        "y", nu=pm.Gamma("nu", 4, 1), mu=mean, sigma=sd, observed=y
    ),
    "skewed": lambda mean, sd, y: pm.SkewNormal("y", mu=mean, sigma=sd, alpha=-2, observed=y),
    "mixture": lambda mean, sd, y: pm.Mixture(
        "y", [0.8, 0.2], [pm.Normal.dist(mean, sd), pm.Normal.dist(mean, 3 * sd)], observed=y
    ),
    "returns": lambda mean, sd, y: sv.Returns("y", 2 * pt.log(sd), mean=mean, observed=y),
    "leverage": lambda mean, sd, y: sv.Returns(
        "y", 2 * pt.log(sd), mean=mean, rho=pm.Uniform("rho", -0.9, -0.5), observed=y
    ),
    "lognormal": lambda mean, sd, y: sv.Returns(
        "y", 2 * pt.log(sd), mean=mean, tau=pm.Gamma("tau", 6, 8), observed=y
    ),
}


def twice(h, sigma):
    penalty = -5 * (sigma - 1) ** 2
    return pm.Potential("a", penalty), pm.Potential("b", penalty)


EXTRAS = {
    "none": lambda h, sigma: None,
    "potential twice": twice,
    "sum of sums": lambda h, sigma: pm.Potential("a", -(h**2).sum() / 9 - pt.cos(h[2]) * sigma),
    "tie": lambda h, sigma: pm.Potential("a", -(h.mean() ** 2)),
    "measurement": lambda h, sigma: pm.Normal("rv", h[:5], sigma, observed=np.arange(5) / 5),
}


def covariate(h):
    return pm.Data(
        "covariate", np.sin(np.arange(pm.modelcontext(None).dim_lengths["returns"].get_value()))
    )


@dataclass(frozen=True)
class Recipe:
    path: str = "ours"
    view: str = "whole"
    scale: str = "log variance"
    mean: str = "zero"
    law: str = "normal"
    extra: str = "none"
    has_gap: bool = False
    unit: float = 1.0
    step: str = "JointSampler"

    def declare(self, n):
        y = self.unit * np.cos(1.0 + 2.0 * np.arange(n))
        # With leverage the last return is a gap, so that the next shock keeps its prior.
        y[[2] * self.has_gap + [n - 1] * (self.law == "leverage")] = np.nan
        with (
            pm.Model(coords={"returns": range(n)}) as model,
            warnings.catch_warnings(action="ignore"),
        ):
            mu, phi, sigma = (
                pm.Normal("mu", 0, 0.5),
                pm.Uniform("phi", 0.3, 0.9),
                pm.Gamma("sigma", 20, 40),
            )
            more, view = VIEWS[self.view]
            path = PATHS[self.path](mu, phi, sigma / (1 + 2 * (self.path == "heston")), n + more)
            sd = SCALES[self.scale](h := view(path, n), self.unit)
            LAWS[self.law](MEANS[self.mean](h, sd, self.unit), sd, y)
            EXTRAS[self.extra](path, sigma)
        return model


def usually_first(options):
    return st.one_of(st.just(next(iter(options))), st.sampled_from(list(options)))


RECIPES = st.builds(
    Recipe,
    st.sampled_from(list(PATHS)),
    usually_first(VIEWS),
    st.sampled_from(list(SCALES)),
    usually_first(MEANS),
    st.sampled_from(list(LAWS)),
    usually_first(EXTRAS),
    st.booleans(),
    st.sampled_from([1.0, 0.01]),
    usually_first(["JointSampler", "BlockMH", "MixtureFFBS"]),
)


def is_clear(error):
    """A refusal has a sentence for the cause and one for the remedy."""
    text = str(error)
    assert type(error).__module__.split(".")[0] in ("builtins", "pymc_sv") and ". " in text, text
    assert text.endswith("."), text
    return "refused"


def density_and_jacobian(step, point):
    """Return the step's log density in the model's own variables, by a numerical Jacobian."""
    own, columns = [x.name for x in step.binding.view.own], []
    for name in own:
        for change in 1e-6 * np.eye(point[name].size).reshape(-1, *point[name].shape):
            up, down = (step._bind(point | {name: point[name] + x}).h for x in (change, -change))
            columns.append((up - down) / 2e-6)
    state = step._bind(point)
    return step.target.value(state.h, state.z, state.theta) + np.linalg.slogdet(columns)[1]


def assert_local(step, point):
    """A step that tests blocks must book each point's effect on its own terms."""
    state, (before, after) = step._bind(point), (step.target.new_work() for _ in range(2))
    total = step.target.log_density(state.h, state.z, state.theta, VALUE, before)
    for t in (0, 3):
        moved = state.h + 0.01 * (np.arange(state.h.size) == t)
        change = step.target.log_density(moved, state.z, state.theta, VALUE, after) - total
        booked = (after - before)[TERMS, max(t - 1, 0) : t + 1].sum()
        assert np.isclose(booked, change, 1e-6, 1e-9)
        # The chain that ignores a term at another time would still be wrong: compare the others.
        assert np.allclose(np.delete((after - before)[TERMS], [max(t - 1, 0), t]), 0, atol=1e-9)


def assert_booked(step, point):
    """A path is accepted on the sum of its terms, in an array that is used again and again."""
    state, work = step._bind(point), step.target.new_work()
    gaps = [
        step.target.log_density(state.h + shift, state.z, state.theta, VALUE, work)
        - work[TERMS].sum()
        for shift in (0.0, 0.01, 0.02)
    ]
    assert np.allclose(gaps, gaps[0], atol=1e-7, equal_nan=True)


def check_density(recipe):
    with pytensor.config.change_flags(mode="FAST_COMPILE"), np.errstate(all="ignore"):
        try:
            model = recipe.declare(7)
            step = getattr(sv, recipe.step)("h", model=model)
        except ValueError as error:
            return is_clear(error)
        assert_booked(step, scattered_point(model, 0, 0.1))
        if step.binding.view.kind == "student":
            return "accepted"  # Its auxiliary variables are left to the invariance tests.
        drawn = [model[x.name] for x in step.binding.view.drawn]
        kept = [x for x in model.basic_RVs if x not in drawn] + model.potentials
        logp = model.compile_fn(model.logp(kept), inputs=model.value_vars, on_unused_input="ignore")
        owned = {x.name for x in step.vars}
        for context in range(4):
            if context == 2:
                changes = {
                    "slope": 0.0,
                    "covariate": np.arange(7.0) / 3,
                    "times": np.array([0, 0, 2, 3, 3, 5, 6]),
                }
                pm.set_data(
                    {k: v for k, v in changes.items() if k in model.named_vars}, model=model
                )
            base = scattered_point(model, context, 0.1)
            base |= {k: np.array(context % 2) for k in ("on", "k") if k in base}
            points = [
                base | {k: v for k, v in scattered_point(model, 10 + i, 0.1).items() if k in owned}
                for i in range(3)
            ]
            try:
                gaps = [density_and_jacobian(step, point) - logp(point) for point in points]
            except ValueError as error:
                assert context >= 2
                return is_clear(error)
            assert np.ptp(gaps) < 1e-5 * (1 + abs(logp(points[0]))), (context, gaps)
            if step.target.has_knots:
                assert_local(step, points[0])
    return "accepted"


def as_trace(model, draws):
    def variable(name, values, leading):
        return (*leading, *(f"{name}_dim_{i}" for i in range(values.ndim - len(leading)))), values

    posterior = {k: variable(k, v[None], ("chain", "draw")) for k, v in draws.items()}
    observed = {
        y.name: variable(y.name, model.rvs_to_values[y].eval(mode="FAST_COMPILE"), ())
        for y in model.observed_RVs
    }
    coords = {"chain": [0], "draw": np.arange(len(next(iter(draws.values()))))}
    return new_trace(
        {"posterior": xr.Dataset(posterior, coords), "observed_data": xr.Dataset(observed)}
    )


def check_forecast(recipe, n=8, horizon=3, count=4000):
    """Cut prior draws of the longer model short, and continue them: the futures must be alike."""
    if recipe.path in ("flat_start", "heston"):
        return "skipped"  # PyMC cannot draw the first, and draws negative variances for the second.
    try:
        short, long = recipe.declare(n), recipe.declare(n + horizon)
    except ValueError as error:
        return is_clear(error)
    shapes = short.eval_rv_shapes()
    names = [x.name for x in short.free_RVs]
    *values, y = pm.draw([long[name] for name in (*names, "y")], count, random_seed=1)
    draws = {
        k: v[(slice(None), *map(slice, shapes[k]))] for k, v in zip(names, values, strict=True)
    }
    data = {
        x.name: x.get_value()[-horizon:]
        for x in long.data_vars
        if x.name in ("covariate", "damping")
    }
    try:
        with warnings.catch_warnings(action="ignore"):
            options = {"data": data} if data else {}
            future = sv.forecast(
                as_trace(short, draws), horizon, model=short, random_seed=1, **options
            )
    except ValueError as error:
        return is_clear(error)
    longest = max((v for v in draws.values() if v.ndim > 1), key=lambda v: v.shape[1])
    past = [
        np.ones(count),
        *(np.tanh(v - v.mean()) for v in (longest[:, -1], longest[:, -2], draws["mu"])),
    ]

    def statistics(returns):
        size = np.tanh(np.log(np.abs(returns / recipe.unit)) / 2 + 0.3).T
        sign = np.tanh(returns / recipe.unit).T
        own = [*size, *size**2, *sign, size[0] * size[1], sign[0] * size[1], sign[1] * size[2]]
        return np.array([a * b for a in own for b in past])

    differences = statistics(future.predictions["y"].values[0]) - statistics(y[:, n:])
    # Each of the 48 statistics exceeds this by chance once in two million.
    assert np.abs(differences.mean(axis=1) / differences.std(axis=1)).max() * np.sqrt(count) < 5
    return "accepted"


def survey(check, examples):
    """Run a check on so many models, and count its outcomes."""
    outcomes = Counter()

    @settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(RECIPES)
    def run(recipe):
        outcomes[recipe.step if check is check_density else "forecast", check(recipe)] += 1

    run()
    return outcomes


if __name__ == "__main__":
    for one in (check_density, check_forecast):
        print(sorted(survey(one, int(sys.argv[1])).items()))
