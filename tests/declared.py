"""A world for the joint-distribution test, made of any model that PyMC can draw from."""

import numpy as np
import pymc as pm
from pymc.pytensorf import compile as compile_graph
from pytensor.graph.replace import clone_replace
from scipy import special

from pymc_sv.graph.nodes import Batched


class Declared:
    """``declare(data)`` declares a model whose variable ``y`` observes ``data``."""

    def __init__(self, declare, shape, gaps=(), pool=30_000):
        self.gaps = gaps
        with pm.Model() as self.model:
            declare(pm.Data("data", np.cos(np.arange(np.prod(shape)) + 1.0).reshape(shape)))
        free, y = self.model.free_RVs, self.model["y"]
        self.names, value = [x.name for x in free], y.type()
        ignore = {"on_unused_input": "ignore", "random_seed": 2}
        self._prior = compile_graph([], free, random_seed=1)
        self._data = compile_graph(free, y, **ignore)
        inputs = [x.type() for x in free]
        (law,) = clone_replace([y], dict(zip(free, inputs, strict=True)))
        self._logp = Batched([pm.logp(law, value, warn_rvs=False)], [*inputs, value])
        draws = zip(*(self._prior() for _ in range(pool)), strict=True)
        states = {k: np.stack(x, axis=-1) for k, x in zip(self.names, draws, strict=True)}
        self._pool = {name: np.sort(x) for name, x in self._features(states).items()}

    def declare(self):
        return self.model

    def draw_state(self, rng):
        return dict(zip(self.names, map(np.array, self._prior()), strict=True))

    def draw_data(self, state, rng):
        y = np.array(self._data(*(state[name] for name in self.names)))
        y.flat[list(self.gaps)] = np.nan
        return y

    def _features(self, states):
        """Return every small variable's elements, and a path's ends, level and roughness."""
        found = {}
        for name, x in states.items():
            if x[..., 0].size <= 8:
                found |= {f"{name}{i}": row for i, row in enumerate(x.reshape(-1, x.shape[-1]))}
                continue
            x = np.moveaxis(x, np.argmax(x.shape[:-1]), 0)
            parts = {
                "first": x[0],
                "last": x[-1],
                "level": x.mean(0),
                "rough": np.diff(x, axis=0).std(0),
            }
            for part, rows in parts.items():
                found |= {f"{name} {part}{i}": row for i, row in enumerate(np.atleast_2d(rows))}
        return found

    def scores(self, states):
        return {
            name: special.ndtri(
                (np.searchsorted(pool := self._pool[name], x) + 0.5) / (pool.size + 1)
            )
            for name, x in self._features(states).items()
        }

    def centred(self, states):
        return {}

    def fit_measures(self, states, y):
        given = [np.moveaxis(x, -1, 0) for x in (*map(states.get, self.names), y)]
        (fits,) = self._logp(given, y.shape[-1])
        return {"fit": np.tanh(fits / 4)}
