"""The parameters' posterior with the path integrated out, in unconstrained coordinates."""

import numpy as np
import pytensor.tensor as pt

from pymc_sv.analysis.equations import Univariate
from pymc_sv.graph.functions import checks_pass, total_of
from pymc_sv.graph.nodes import Batched, Tensor, UnsupportedModelError, evaluate_draws, op_of
from pymc_sv.graph.simulation import draw_priors
from pymc_sv.kernels.jit import Floats

_MOST_PARAMETERS = 40
_PRIOR_DRAWS = 200_000


class MarginalPosterior:
    """Prior times likelihood as a function of z, for a univariate fit.

    Attributes
    ----------
    draws : ndarray
        The posterior draws of z, one per row.
    """

    def __init__(self, model: Univariate, rng: np.random.Generator) -> None:
        self._model, self._rng, fitted = model, rng, model.fitted
        self._reading = reading = fitted.reading
        model.require_proper()
        measured = [x.observed for x in model.measurements]
        for term in [*fitted.model.potentials, *(y for y in reading.data if y not in measured)]:
            raise UnsupportedModelError(
                f"'{term}' is a Potential or a second likelihood, so the model's marginal "
                "likelihood is not that of the returns under a proper prior. Express it as a "
                "prior."
            )
        self._free = [x for x in reading.free if x not in model.integrated]
        for x in self._free:
            if x.dtype != "float64" or type(op_of(reading.laws[x])).__name__ in (
                "FlatRV",
                "HalfFlatRV",
            ):
                raise UnsupportedModelError(
                    f"'{x}' is discrete or has an improper prior. Give it a proper continuous one."
                )
        self._forward = reading.forward(self._free)
        columns = evaluate_draws(self._forward, {x: fitted.of(x) for x in self._free}, fitted.count)
        self._shapes = [x.shape[1:] for x in columns]
        self.draws = np.hstack(
            [np.empty((fitted.count, 0)), *(x.reshape(fitted.count, -1) for x in columns)]
        )
        if self.draws.shape[1] > _MOST_PARAMETERS:
            raise UnsupportedModelError(
                f"The model has {self.draws.shape[1]} parameters; at most {_MOST_PARAMETERS} can "
                "be integrated."
            )
        values = [reading.values[x] for x in self._free]
        terms = [term for _, term in reading.log_terms(set(reading.laws) - set(self._free))]
        prior = pt.switch(checks_pass(terms), total_of(terms), -np.inf)
        self._prior = Batched([prior, *reading.in_values(self._free)], values)

    def _natural(self, z: Floats) -> tuple[Floats, dict[Tensor, np.ndarray]]:
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes], dtype=int)
        parts = zip(np.split(z, ends, axis=1), self._shapes, strict=False)
        log_prior, *columns = self._prior([x.reshape(len(z), *shape) for x, shape in parts], len(z))
        return np.nan_to_num(log_prior, nan=-np.inf, neginf=-np.inf), dict(
            zip(self._free, columns, strict=True)
        )

    def parts(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the log likelihood and the log prior of each row."""
        log_prior, values = self._natural(z)
        possible, log_likelihood = np.isfinite(log_prior), np.full(len(z), -np.inf)
        if possible.any():
            found = self._model.log_densities(
                {x: v[possible] for x, v in values.items()}, self._rng
            )
            log_likelihood[possible] = [own.sum() + others for own, others in found]
        return log_likelihood, log_prior

    def __call__(self, z: Floats) -> Floats:
        """Return the log of prior times likelihood for each row."""
        return np.concatenate(
            [np.add(*self.parts(rows)) for rows in np.array_split(z, len(z) // 100 + 1)]
        )

    def log_valid_mass(self) -> tuple[float, float]:
        """Return the log prior probability of the values that the model allows, and its error.

        A transform cuts a prior off, as does a check such as |phi| < 1. The evidence is
        that of the prior renormalised on what is left.
        """
        draws = draw_priors(self._reading, self._free, _PRIOR_DRAWS, self._rng)
        valid = self._model.is_valid(draws)
        for x in evaluate_draws(self._forward, draws, _PRIOR_DRAWS):
            valid = valid & ~np.isnan(x[: valid.size]).reshape(valid.size, -1).any(axis=1)
        share = valid.mean()
        return float(np.log(share)), float(np.sqrt((1 - share) / (share * valid.size)))
