"""The tables and the directions of the classic samplers' over-relaxed proposal."""

import numpy as np
from scipy.linalg import eigh

from pymc_sv.engine.univariate.start import Laplace
from pymc_sv.engine.univariate.target import Target
from pymc_sv.kernels.jit import Floats
from pymc_sv.kernels.moves import relaxation
from pymc_sv.kernels.moves.parametrisations import Centred, Parametrisation

_NODES, _WIDTH_IN_SDS = 129, 8.0


def can_relax(target: Target, parametrisation: Parametrisation) -> bool:
    """Tell whether the stand-in is free of the present parameters, as reversibility needs."""
    sees_likelihood = type(parametrisation) is Centred or not target.terms
    is_free = not (target.groups.tail_moves or target.returns.varies)
    return bool(target.path.is_first_order and sees_likelihood and is_free)


class Relaxation(relaxation.Relaxation):
    """Proposes the path's parameters from a sweep on tabulated priors."""

    def __init__(self, target: Target, laplace: Laplace) -> None:
        super().__init__(index := target.groups.dynamics)
        self._covariance = laplace.covariance[: index.size, : index.size]
        spacing = np.sqrt(np.diag(self._covariance)) * 2 * _WIDTH_IN_SDS / (_NODES - 1)
        offsets = np.arange(_NODES) - _NODES // 2
        lines = np.eye(laplace.z.size)[index] * spacing[:, None]
        values = np.array(
            [[target.parameters(laplace.z + k * line) for k in offsets] for line in lines]
        )
        self.changes, self.base, self.theta = (
            values - laplace.theta,
            laplace.theta,
            laplace.theta.copy(),
        )
        self.centres, self.spacing = laplace.z[index], spacing
        drift, phi, sigma, mean, sd = laplace.theta[:5]
        self.is_stationary = bool(
            np.allclose([drift, sigma**2], [mean * (1 - phi), sd**2 * (1 - phi**2)])
        )
        self.position, self.order = np.zeros(index.size), np.zeros(index.size, np.int64)

    def orient(self, precision: Floats) -> None:
        """Choose directions that are uncorrelated both given what is held and in the posterior.

        Reflection is strong only along those in which what is held pins the parameters down.
        """
        ratios, directions = eigh(np.linalg.inv(self._covariance), precision)
        ratios = np.clip(ratios, 1e-6, 1.0)
        self.directions = np.ascontiguousarray(directions.T)
        self.duals = np.ascontiguousarray(np.linalg.inv(directions))
        self.reflections, self.reaches = np.minimum(1 - ratios, 0.98), ratios**-0.5
