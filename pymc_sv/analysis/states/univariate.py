"""The future of a univariate filter's state, and that state as arrays."""

from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.special import softmax

from pymc_sv.analysis.filter_states import Particles, Quadrature
from pymc_sv.analysis.states.files import Groups, as_arrays, as_dataset
from pymc_sv.engine.errors import Errors
from pymc_sv.kernels.filters.particles import PAST, SHOCK, WEIGHT
from pymc_sv.kernels.jit import Floats
from pymc_sv.models.process import Process


def _next_states(state: Quadrature | Particles, paths: int, rng: np.random.Generator) -> Floats:
    """Draw the path at the next time, with its lags: by path, lag and component."""
    if isinstance(state, Quadrature):
        first, spacing, masses = state.lattice
        nodes, chances = first + spacing * np.arange(masses.size), masses / masses.sum()
        mean = chances @ nodes
        variance = chances @ (nodes - mean) ** 2
        # Draws are spread between the nodes, and then given back the lattice's variance.
        spread = rng.choice(nodes, paths, p=chances) + spacing * (rng.random(paths) - 0.5) - mean
        return (mean + spread / np.sqrt(1 + spacing**2 / 12 / variance))[:, None, None]
    chances = (softmax(state.totals)[:, None] * state.clouds[:, WEIGHT]).ravel()
    chosen = rng.choice(np.hstack(list(state.clouds)).T, paths, p=chances / chances.sum())
    shock = chosen[:, SHOCK] if state.history[1] else rng.standard_normal(paths)
    recent, process = (
        chosen[:, PAST:].reshape(paths, -1, state.process.rho.size),
        state.process[None],
    )
    return process.advance(recent, process.innovations(shock, rng))


def simulate_state(
    state: Quadrature | Particles, base: Floats, paths: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw returns and log variances by path and step. ``base`` has their means and offsets."""
    own, process, recent = state.process, state.process[None], _next_states(state, paths, rng)
    y, h = np.empty((2, paths, base.shape[1]))
    for step, (mean, offset) in enumerate(base[:2].T):
        h[:, step], shock = recent[:, 0].sum(axis=1) + offset, rng.standard_normal(paths)
        error = own.draw_errors(shock, rng)
        y[:, step] = mean + own.premium(h[:, step]) + np.exp(h[:, step] / 2) * error
        recent = process.advance(recent, process.innovations(shock, rng))
    return y, h


def taken_apart(state: Quadrature | Particles) -> tuple[dict[str, Any], Groups]:
    """Return a state as a description and groups of arrays."""
    process = {name: x for name, x in asdict(state.process).items() if x is not None}
    description: dict[str, Any] = {
        "threshold": state.threshold,
        "errors": process.pop("errors").name,
    }
    if isinstance(state, Quadrature):
        description |= {"method": "quadrature", "cut": state.cut}
        arrays = dict(zip(("first", "spacing", "masses"), state.lattice, strict=True))
    else:
        history = int(state.history[0]), bool(state.history[1])
        description |= {"method": "particle", "history": history}
        description["generator"] = state.rng.bit_generator.state
        arrays = {"clouds": state.clouds, "totals": state.totals}
    return description, {"process": as_dataset(process), "state": as_dataset(arrays)}


def put_together(description: dict[str, Any], groups: Groups) -> Quadrature | Particles:
    """Undo :func:`taken_apart`."""
    process = Process(**as_arrays(groups["process"]), errors=Errors[description["errors"]])
    shared = process, description["threshold"]
    arrays = as_arrays(groups["state"])
    if description["method"] == "quadrature":
        lattice = arrays["first"], arrays["spacing"], arrays["masses"]
        return Quadrature(*shared, lattice, description["cut"])
    rng = np.random.default_rng()
    rng.bit_generator.state = description["generator"]
    return Particles(
        *shared, arrays["clouds"], arrays["totals"], rng, tuple(description["history"])
    )
