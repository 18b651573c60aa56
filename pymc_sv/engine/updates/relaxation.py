"""The over-relaxed proposal ; see :mod:`pymc_sv.kernels.moves.relaxation`."""

import numpy as np
from scipy.linalg import eigh

from pymc_sv.engine.start import Laplace
from pymc_sv.engine.target import State, Target
from pymc_sv.engine.updates.frames import Centred
from pymc_sv.kernels.jit import Floats, Stream
from pymc_sv.kernels.moves import conditionals, relaxation

_NODES, _WIDTH_IN_SDS = 129, 8.0


def can_relax(target: Target, frame: Centred) -> bool:
    """Tell whether the stand-in is free of the present parameters, as reversibility needs."""
    sees_likelihood = frame.kind == conditionals.CENTRED or not target.terms
    is_free = not (target.groups.tail_moves or target.returns.varies)
    return target.path.is_first_order and sees_likelihood and is_free


class Relaxation:
    """Proposes the path's parameters from a sweep on tabulated priors."""

    def __init__(self, target: Target, laplace: Laplace) -> None:
        self.index = index = target.groups.dynamics
        self._covariance = laplace.covariance[: index.size, : index.size]
        spacing = np.sqrt(np.diag(self._covariance)) * 2 * _WIDTH_IN_SDS / (_NODES - 1)
        offsets = np.arange(_NODES) - _NODES // 2
        lines = np.eye(laplace.z.size)[index] * spacing[:, None]
        values = np.array(
            [[target.parameters(laplace.z + k * line) for k in offsets] for line in lines]
        )
        self.tables = (
            values - laplace.theta,
            np.array([laplace.z[index], spacing]),
            laplace.theta,
        )
        drift, phi, sigma, mean, sd = laplace.theta[:5]
        self.stationary = bool(
            np.allclose([drift, sigma**2], [mean * (1 - phi), sd**2 * (1 - phi**2)])
        )
        self.axes = np.zeros((4, index.size, index.size))
        self.scratch = np.zeros((3, max(index.size, laplace.theta.size)))
        self._moments, self._trial = np.zeros(conditionals.MOMENTS_SHAPE), np.zeros(target.n)

    def orient(self, precision: Floats) -> None:
        """Choose directions that are uncorrelated both in the frame and in the posterior.

        Reflection is strong only along those in which the frame pins the parameters down.
        """
        ratios, directions = eigh(np.linalg.inv(self._covariance), precision)
        ratios = np.clip(ratios, 1e-6, 1.0)
        self.axes[relaxation.DIRECTIONS] = directions.T
        self.axes[relaxation.DUALS] = np.linalg.inv(directions)
        self.axes[relaxation.REFLECTION] = np.minimum(1 - ratios, 0.98)
        self.axes[relaxation.REACH] = ratios**-0.5

    def __call__(
        self, stream: Stream, z: Floats, target: Target, state: State, frame: Centred
    ) -> float:
        """Run one sweep. It must directly follow ``frame.hold``, whose shocks it reads."""
        kind, work = frame.kind, frame.work
        assert work is not None
        if kind == conditionals.NONCENTRED:
            kind += target.returns.student
        sites, data = getattr(frame, "sites", work), target.returns.data
        held = (state.h, state.theta, data, sites, self._moments, work, self._trial)
        return relaxation.relax(
            stream,
            kind,
            held,
            self.tables,
            self.stationary,
            self.axes,
            self.scratch,
            self.index,
            z,
        )
