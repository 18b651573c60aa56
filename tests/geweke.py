"""Geweke's (2004) joint-distribution test, run through a step's public interface.

A chain alternates one step with a fresh draw of the data, so its stationary law is
the prior. Each of many short chains starts at an exact prior draw. Their means are
therefore independent and unbiased however slowly the step mixes, and a t-test applies.

A world declares a model in PyMC, and simulates it independently in NumPy.
"""

from dataclasses import dataclass, field

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.step_methods import CompoundStep
from scipy import special, stats

import pymc_sv as sv

# With 59 degrees of freedom each statistic exceeds this by chance 3 times in 100,000.
LIMIT = 4.5

PRIORS = {
    "mu": (lambda name: pm.Normal(name, -0.5, 0.7), stats.norm(-0.5, 0.7)),
    "phi": (lambda name: sv.SignedBeta(name, 6, 2), stats.beta(6, 2, -1, 2)),
    "sigma": (lambda name: pm.Gamma(name, 5, 10), stats.gamma(5, scale=0.1)),
    "rho": (lambda name: sv.SignedBeta(name, 2, 5), stats.beta(2, 5, -1, 2)),
    "nu": (lambda name: pm.Uniform(name, 3, 13), stats.uniform(3, 10)),
    "tau": (lambda name: pm.Gamma(name, 6, 8), stats.gamma(6, scale=1 / 8)),
    "intercept": (lambda name: pm.Normal(name, 0.2, 0.3), stats.norm(0.2, 0.3)),
    "slope": (lambda name: pm.Normal(name, -0.1, 0.4), stats.norm(-0.1, 0.4)),
    "premium": (lambda name: pm.Normal(name, 0.3, 0.3), stats.norm(0.3, 0.3)),
}
# No default transforms, no conjugacy, and a prior that is flat at its edges.
ODD_PRIORS = {
    "mu": (lambda name: pm.Laplace(name, 0.3, 0.5), stats.laplace(0.3, 0.5)),
    "phi": (
        lambda name: pm.Uniform(name, -0.2, 0.95, default_transform=None),
        stats.uniform(-0.2, 1.15),
    ),
    "sigma": (lambda name: pm.InverseGamma(name, 6, 2.5), stats.invgamma(6, scale=2.5)),
    "rho": (lambda name: pm.Uniform(name, -0.9, 0.5), stats.uniform(-0.9, 1.4)),
}


def normal_score(law, value):
    return special.ndtri(law.cdf(value))


@dataclass
class World:
    """The univariate model. Its state is a dict of natural values by variable name."""

    free: tuple = ("mu", "phi", "sigma")
    fixed: dict = field(default_factory=dict)
    priors: dict = field(default_factory=dict)
    gaps: tuple = ()
    zero_threshold: float | None = None
    n: int = 24

    def laws(self):
        return {name: (PRIORS | self.priors)[name] for name in self.free}

    def declare(self):
        with pm.Model() as model:
            values = {name: make(name) for name, (make, _) in self.laws().items()}
            self.declare_series(values | self.fixed)
        return model

    def data_container(self):
        return pm.Data("data", np.linspace(-1, 1.3, self.n))

    def declare_path(self, p):
        return sv.LogVolatility("h", p["mu"], p["phi"], p["sigma"], shape=self.n)

    def declare_series(self, p):
        h = self.declare_path(p)
        options = {name: p[name] for name in ("rho", "nu", "tau") if name in p}
        mean = self.mean(p, h, pt)
        data = self.data_container()
        sv.Returns("y", h, mean=mean, zero_threshold=self.zero_threshold, observed=data, **options)

    def mean(self, p, h, backend):
        mean = p.get("intercept", 0.0)
        if "slope" in p:
            mean = mean + p["slope"] * np.cos(np.arange(self.n))
        return mean + p["premium"] * backend.exp(h / 2) if "premium" in p else mean

    def scale_law(self, p):
        if "tau" in p:
            return stats.lognorm, (p["tau"], 0, np.exp(-(p["tau"] ** 2) / 2))
        if "nu" in p and "rho" in p:
            return stats.invgamma, (p["nu"] / 2, 0, p["nu"] / 2 - 1)
        return None, ()

    def recursion(self, p):
        """Return the drift, slope and sd of a transition, and the mean and sd of the start."""
        mu, phi, sigma = p["mu"], p["phi"], p["sigma"]
        return mu * (1 - phi), phi, sigma, mu, sigma / np.sqrt(1 - phi**2)

    def draw_path(self, p, rng):
        drift, phi, sigma, start, start_sd = self.recursion(p)
        h = [start + start_sd * rng.normal()]
        for _ in range(self.n - 1):
            h.append(drift + phi * h[-1] + sigma * rng.normal())
        return np.array(h)

    def path_noise(self, p, h):
        """Return the path's innovations. Time is the first axis, and draws may be a second."""
        drift, phi, sigma, start, start_sd = self.recursion(p)
        return np.concatenate([(h[:1] - start) / start_sd, (h[1:] - drift - phi * h[:-1]) / sigma])

    def draw_state(self, rng):
        state = {name: law.rvs(random_state=rng) for name, (_, law) in self.laws().items()}
        p = state | self.fixed
        state["h"] = self.draw_path(p, rng)
        family, shapes = self.scale_law(p)
        if family:
            state["y_lambda"] = family.rvs(*shapes, size=self.n, random_state=rng)
        return state

    def draw_data(self, state, rng):
        p, h = state | self.fixed, state["h"]
        rho = np.append(np.full(self.n - 1, p.get("rho", 0.0)), 0.0)
        eta = np.append(self.path_noise(p, h)[1:], 0.0)
        shock = rho * eta + np.sqrt(1 - rho**2) * rng.normal(size=self.n)
        scales = p.get("y_lambda", 1.0)
        if "nu" in p and "y_lambda" not in p:
            scales = (p["nu"] - 2) / rng.chisquare(p["nu"], self.n)
        y = self.mean(p, h, np) + np.exp(h / 2) * np.sqrt(scales) * shock
        y[np.abs(y) < (self.zero_threshold or 0)] = 0.0
        y[list(self.gaps)] = np.nan
        return y

    def scores(self, states):
        """Return quantities that are standard normal under the prior, draws on the last axis."""
        p = states | self.fixed
        scores = {name: normal_score(law, p[name]) for name, (_, law) in self.laws().items()}
        noise = self.path_noise(p, p["h"])
        scores |= {"first": noise[0], "noise": noise[1:], "last": noise[-1]}
        family, shapes = self.scale_law(p)
        if family:
            scores["lambda"] = special.ndtri(family.cdf(p["y_lambda"], *shapes))
        return scores

    def centred(self, states):
        """Return quantities with prior mean zero, for discrete variables."""
        return {}

    def fit_measures(self, states, y):
        """Return bounded functions that tie the data to the state."""
        p = states | self.fixed
        h, eta = p["h"], self.path_noise(p, p["h"])[1:]
        z = np.tanh(np.nan_to_num(y) * np.exp(-h / 2) / np.sqrt(p.get("y_lambda", 1.0)) / 2)
        return {"size": z**2, "sign": z, "leverage": z[:-1] * eta, "level": z**2 * np.tanh(h)}


class Translator:
    """Converts between natural values and a model's points."""

    def __init__(self, model):
        self.parts = []
        for rv in model.free_RVs:
            transform, bounds = model.rvs_to_transforms[rv], None
            if transform is not None and transform.name == "interval":
                ends = transform.backward(
                    pt.shape_padright([-800.0, 800.0], rv.ndim), *rv.owner.inputs
                )
                bounds = ends.eval(mode="FAST_COMPILE")
            elif transform is not None and transform.name == "logodds":
                bounds = (0.0, 1.0)
            self.parts.append((rv.name, model.rvs_to_values[rv].name, transform, bounds))

    def to_point(self, state):
        point = {}
        for name, key, transform, bounds in self.parts:
            value = state[name]
            if bounds is not None:
                value = special.logit((value - bounds[0]) / (bounds[1] - bounds[0]))
            elif transform is not None:
                value = np.log(value)
            point[key] = np.asarray(value)
        return point

    def to_state(self, point):
        state = {}
        for name, key, transform, bounds in self.parts:
            value = point[key]
            if bounds is not None:
                value = bounds[0] + (bounds[1] - bounds[0]) * special.expit(value)
            elif transform is not None:
                value = np.exp(value)
            state[name] = value
        return state


def geweke_statistics(world, make_step, chains=60, length=40, tune=150):
    """Return t-statistics for each score's location and scale, and for each fit measure."""
    rng = np.random.default_rng(20260101)
    model = world.declare()
    translator = Translator(model)
    with model:
        step = make_step(model)
        if isinstance(step, list):
            step = CompoundStep(step)
    for method in getattr(step, "methods", [step]):
        method.rng = rng.spawn(1)[0]

    def run(count):
        state = world.draw_state(rng)
        point, states, data = translator.to_point(state), [], [world.draw_data(state, rng)]
        for _ in range(count):
            # A threshold may hide every return. Steps refuse such data, and staying is invariant.
            if np.nan_to_num(data[-1]).any():
                model["data"].set_value(data[-1])
                point, _ = step.step(point)
            states.append(translator.to_state(point))
            data.append(world.draw_data(states[-1], rng))
        stacked = {name: np.stack([s[name] for s in states], axis=-1) for name in state}
        return stacked, np.stack(data, axis=-1)

    run(tune)
    step.stop_tuning()
    rows, moves = [], []
    for _ in range(chains):
        states, data = run(length)
        moves.append({name: np.mean(np.diff(values) != 0) for name, values in states.items()})
        row = {name: values.mean() for name, values in world.centred(states).items()}
        for name, score in world.scores(states).items():
            # A squared score is too skewed for a t-test of short chains; this is uniform.
            size = special.erf(np.abs(score) / np.sqrt(2)) - 0.5
            row |= {f"{name} location": score.mean(), f"{name} scale": size.mean()}
        # The data that a step saw must fit its result as well as fresh data do.
        seen, fresh = (world.fit_measures(states, y) for y in (data[..., :-1], data[..., 1:]))
        rows.append(row | {name: np.mean(seen[name] - fresh[name]) for name in seen})
    for name in moves[0]:
        assert np.mean([move[name] for move in moves]) > 0.02, f"{name} hardly moves"
    columns = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return {name: x.mean() / x.std(ddof=1) * np.sqrt(chains) for name, x in columns.items()}


def one_step_statistics(world, make_step, count, isolate=lambda: None, tune=150):
    """Return t-statistics for the change that one step makes to each of many exact draws.

    ``isolate`` switches moves off after tuning, so that they cannot repair a fault in the others.
    """
    rng, model, pairs = np.random.default_rng(20260101), world.declare(), []
    translator, logp, rises = Translator(model), model.compile_logp(), []
    with model:
        step = make_step(model)
    step.rng = rng.spawn(1)[0]
    for turn in range(-tune, count):
        if not turn:
            step.stop_tuning()
            isolate()
        state = world.draw_state(rng)
        model["data"].set_value(world.draw_data(state, rng))
        moved, _ = step.step(point := translator.to_point(state))
        pairs.append((state, translator.to_state(moved)))
        rises.append(logp(moved) - logp(point))
    before, after = (
        world.scores({name: np.stack([x[name] for x in states], axis=-1) for name in state})
        for states in zip(*pairs[tune:], strict=True)
    )
    changes = {f"{name} location": after[name] - x for name, x in before.items()}
    changes |= {f"{name} scale": abs(after[name]) - abs(x) for name, x in before.items()}
    changes["density"] = np.array(rises[tune:])
    return {name: x.mean() / x.std() * np.sqrt(count) for name, x in changes.items() if x.any()}


def plant(monkeypatch, owner, name, fault):
    """Pass a function's result, and then its arguments, through ``fault``."""
    right = getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: fault(right(*given), *given))


def failures(statistics):
    return {name: round(t, 1) for name, t in statistics.items() if not abs(t) < LIMIT}


def assert_invariant(world, make_step, **options):
    found = failures(geweke_statistics(world, make_step, **options))
    assert not found, found
