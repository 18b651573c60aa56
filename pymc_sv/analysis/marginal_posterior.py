"""The parameters' posterior with the path integrated out, in unconstrained coordinates."""

import numpy as np
import pymc as pm
from pymc.pytensorf import compile as compile_graph

from pymc_sv.analysis.filters import log_densities
from pymc_sv.analysis.fitted import Fitted
from pymc_sv.analysis.traces import evaluate_draws
from pymc_sv.kernels.jit import Floats
from pymc_sv.models.stored import flat_draws
from pymc_sv.steps.coordinates import Coordinates
from pymc_sv.steps.functions import total_of
from pymc_sv.steps.structure import named_terms

_MOST_PARAMETERS = 40
_PRIOR_DRAWS = 20_000


class MarginalPosterior:
    """Prior times likelihood as a function of z, for a univariate fit.

    Attributes
    ----------
    draws : ndarray
        The posterior draws of z, one per row.
    """

    def __init__(self, fitted: Fitted, rng: np.random.Generator) -> None:
        self._rng = rng
        self.fitted, model, equations = fitted, fitted.model, fitted.equations
        integrated = [equations.path, equations.returns and equations.returns.scales]
        self.free = [rv for rv in model.free_RVs if not any(rv is other for other in integrated)]
        for term in (
            term for term in model.potentials + model.observed_RVs if term is not equations.observed
        ):
            raise ValueError(
                f"'{term}' is a Potential or a second likelihood, so the model's marginal "
                "likelihood is not that of the returns under a proper prior. Express it as a "
                "prior."
            )
        natural = {rv: flat_draws(fitted.posterior, rv.name) for rv in self.free}
        for rv in self.free:
            if rv.dtype != "float64" or type(rv.owner.op).__name__ in ("FlatRV", "HalfFlatRV"):
                raise ValueError(
                    f"'{rv}' is discrete or has an improper prior. Give it a proper continuous one."
                )
        transforms = [model.rvs_to_transforms[rv] for rv in self.free]
        forward = [
            rv if transform is None else transform.forward(rv, *rv.owner.inputs)
            for rv, transform in zip(self.free, transforms, strict=True)
        ]
        columns = evaluate_draws(forward, natural, fitted.count) if forward else []
        self.draws = np.hstack(
            [np.empty((fitted.count, 0)), *(x.reshape(fitted.count, -1) for x in columns)]
        )
        if self.draws.shape[1] > _MOST_PARAMETERS:
            raise ValueError(
                f"The model has {self.draws.shape[1]} parameters; at most {_MOST_PARAMETERS} can "
                "be integrated."
            )
        variables = [model.rvs_to_values[rv] for rv in self.free]
        self._coordinates = Coordinates(
            variables, {v.name: x[0] for v, x in zip(variables, columns, strict=True)}
        )
        terms = named_terms(model, skip=[v for v in model.basic_RVs if v not in self.free])
        outputs = [total_of(list(terms.values())), *model.replace_rvs_by_values(self.free)]
        with model:
            self._prior = compile_graph(
                variables, outputs, mode="FAST_COMPILE", on_unused_input="ignore"
            )

    def _natural(self, z: Floats) -> tuple[Floats, dict[str, np.ndarray]]:
        with np.errstate(all="ignore"):
            rows = [self._prior(*self._coordinates.unpack(row).values()) for row in z]
        log_prior, *columns = (np.array(column) for column in zip(*rows, strict=True))
        return log_prior, {rv.name: column for rv, column in zip(self.free, columns, strict=True)}

    def parts(self, z: Floats) -> tuple[Floats, Floats]:
        """Return the log likelihood and the log prior of each row."""
        log_prior, values = self._natural(z)
        fitted, y = self.fitted, self.fitted.y.to_numpy()
        process = fitted.equations.process(values)
        base = fitted.equations.base_mean(values, process)
        log_likelihood = np.full(len(z), -np.inf)
        for i in np.flatnonzero(np.isfinite(log_prior)):
            log_likelihood[i] = log_densities(
                process[i], fitted.threshold, y, base[i], self._rng
            ).sum()
        return log_likelihood, np.nan_to_num(log_prior, nan=-np.inf, neginf=-np.inf)

    def __call__(self, z: Floats) -> Floats:
        """Return the log of prior times likelihood for each row."""
        return np.concatenate(
            [np.add(*self.parts(rows)) for rows in np.array_split(z, len(z) // 100 + 1)]
        )

    def log_valid_mass(self) -> float:
        """Return the log prior probability of valid parameters, such as |phi| < 1.

        The model cuts a prior off there, so the evidence must be renormalised.
        """
        centre, equations = np.median(self.draws, axis=0), self.fitted.equations
        extremes = centre + 15 * np.vstack([np.eye(centre.size), -np.eye(centre.size)])
        process = equations.process(self._natural(extremes)[1])
        if all(process[i].is_valid() for i in range(len(extremes))):
            return 0.0
        draws = pm.draw(self.free, _PRIOR_DRAWS, random_seed=self._rng)
        process = equations.process({rv.name: x for rv, x in zip(self.free, draws, strict=True)})
        return float(np.log(np.mean([process[i].is_valid() for i in range(_PRIOR_DRAWS)])))
