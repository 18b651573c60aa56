"""A panel's target, as a model's function of z and its data give it."""

from typing import Any

import numpy as np

from pymc_sv.engine.errors import Errors
from pymc_sv.engine.univariate.returns import Returns
from pymc_sv.engine.univariate.student_shocks import declared_density
from pymc_sv.engine.univariate.target import Target
from pymc_sv.kernels.jit import Floats, Integers
from pymc_sv.kernels.targets import panel
from pymc_sv.kernels.targets.errors.normal import NoisyNormal, Normal
from pymc_sv.kernels.targets.first_order import FirstOrder
from pymc_sv.kernels.targets.function import Function, InPython
from pymc_sv.kernels.targets.layout import EXTRAS, MEAN, NOISE, OBSERVED, RETURN
from pymc_sv.kernels.targets.mixing import GivenMixing
from pymc_sv.kernels.targets.panel import PanelState, Series, SeriesReturns
from pymc_sv.kernels.targets.target import State


class Panel(panel.Panel):
    """``parameters`` takes z, and returns the series' thetas and then the summands of the prior.

    With ``is_noisy`` each return has a known variance added, as when factors are integrated out.
    A panel of priors alone has the model's ``other_terms``, as a function of z and the paths.
    """

    other_terms: Any = None

    def __init__(self, parameters: Function, errors: Errors, is_noisy: bool = False) -> None:
        self.parameters, self.errors, self._rows = parameters, errors, NOISE + is_noisy
        self.mixing = GivenMixing(errors.student) if errors.has_scales else None
        law = NoisyNormal if is_noisy else Normal if self.mixing else errors.law
        returns = SeriesReturns(law=law(), mean=np.zeros(1), shrinkage=np.ones(1))
        self.series = Series(path=self.mixing or FirstOrder(), returns=returns, own=returns)
        self.one = State(np.zeros(1), np.zeros(MEAN + 1), np.empty(0))

    def arrange(self, of_positions: Integers, of_summands: Integers, count: int) -> None:
        """Take the series of each position in z and of each summand; -1 for the shared ones."""
        self.count, self.shared = count, np.flatnonzero(of_positions < 0)
        held = np.bincount(of_positions + 1, minlength=count + 1)[1:]
        spare = np.repeat(np.arange(count), held.max() - held)
        order = np.argsort(np.concatenate([of_positions, spare]), kind="stable")
        self.local = order[self.shared.size :].reshape(count, held.max())
        self.spare, self.owners = spare.size, np.concatenate([of_summands, spare])
        self.given = np.empty(count * (MEAN + 1) + of_summands.size)

    def load(self, y: Floats, thresholds: Floats) -> None:
        """Take returns with NaN in the gaps, and the size below which each series records zero."""
        self.n = y.shape[1]
        self.data = np.zeros((self.count, self._rows, self.n))
        self.data[:, OBSERVED], self._y = ~np.isnan(y), np.nan_to_num(y)
        self._zeros = series, times = np.nonzero((y == 0) & (thresholds[:, None] > 0))
        self.censored, self.starts = (
            times.copy(),
            np.searchsorted(series, np.arange(self.count + 1)),
        )
        self._edges = np.outer([-1, 1], thresholds[series])
        self._y[self._zeros] = self._edges[1] / 2
        if self.mixing:
            self.mixing.resize(self.n)
            self.v = np.zeros(y.shape)
        self.condition(0.0, 0.0)

    def condition(self, mean: Any, offset: Any) -> None:
        """Take a mean and an offset that vary in time, and are not the step's to move."""
        mean, shrinkage = (np.broadcast_to(x, self._y.shape) for x in (mean, np.exp(-0.5 * offset)))
        self.data[:, RETURN] = np.where(self.data[:, OBSERVED], (self._y - mean) * shrinkage, 0.0)
        self.lower, self.upper = (self._edges - mean[self._zeros]) * shrinkage[self._zeros]

    def levels(self) -> Floats:
        """Return a column of each series' log mean square; zero if it has none."""
        squares = np.mean(self.data[:, RETURN] ** 2, axis=1, keepdims=True)
        return np.log(np.where(squares > 0, squares, 1.0))

    def thetas_of(self, z: Floats) -> tuple[Floats, float]:
        """Return the thetas, which hold each series' own prior, and the rest of the log prior."""
        thetas = np.empty((self.count, MEAN + 1))
        return thetas, self.fill_thetas(z, thetas)

    def new_state(self, z: Floats, paths: Floats, kind: type[PanelState] = PanelState) -> Any:
        """Return the state of the model's coordinates and paths."""
        state = kind(np.append(z, np.zeros(self.spare)), np.zeros(EXTRAS), np.empty(0))
        state.paths, state.thetas = paths, self.thetas_of(state.z)[0]
        return state

    def declared_density(self, state: PanelState) -> float:
        """Return the log density, series by series, without any auxiliary variable."""
        thetas, total = self.thetas_of(state.z)
        for i, theta in enumerate(thetas):
            target = Target(InPython(np.asarray), FirstOrder(), returns := Returns(self.errors))
            returns.load(
                np.where(self.data[i, OBSERVED], self.data[i, RETURN] - theta[MEAN], np.nan)
            )
            own = slice(*self.starts[i : i + 2])
            returns.censored = self.censored[own]
            returns.lower, returns.upper = (
                self.lower[own] - theta[MEAN],
                self.upper[own] - theta[MEAN],
            )
            returns.set_scales(None if state.scales is None else state.scales[i])
            target.loaded()
            total += declared_density(
                target, State(theta, theta, state.paths[i], returns.log_scales)
            )
        return total
