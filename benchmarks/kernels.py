"""The cost of each part of a sweep, and what the compiler made of it."""

import os
import re
import tempfile
import timeit

# Numba shows the machine code only of what it has just compiled.
os.environ["NUMBA_CACHE_DIR"] = tempfile.mkdtemp()

import numpy as np

import pymc_sv as sv
from benchmarks.common import publish, reference_model, series
from pymc_sv.engine.univariate.target import NO_KNOTS
from pymc_sv.kernels.linalg import tridiagonal
from pymc_sv.kernels.moves import hamiltonian
from pymc_sv.kernels.simd import variates
from pymc_sv.kernels.targets import density, mixture, surrogate


def main() -> None:
    """Profile the kernels on the S&P 500 with leverage."""
    model = reference_model(series("sp500"), leverage=True)
    step = sv.JointSampler(model["h"], model=model, rng=1)
    point, _ = step.step(model.initial_point())
    target, stream = step.target, step.chain.stream
    state, n, table = step.binding.bind(point), target.n, mixture.component_table(10)
    h, theta, data, work = state.h, state.theta, target.returns.data, target.new_work()
    target.log_density(h, state.z, theta, work, density.WITH_SITES)
    sites, factor, phase, (u, out) = (
        work.copy(),
        np.zeros((3, n)),
        np.zeros((3, n)),
        np.zeros((2, n)),
    )
    squares, scratch, generator = (
        np.log(data[0] ** 2),
        mixture.new_scratch(table),
        np.random.default_rng(0),
    )
    parts = {
        "Normal variates": (variates.fill_normal, (stream, u)),
        "Log density": (density.log_density, (h, data, theta, False, 0, work)),
        "Log density and gradient": (density.log_density, (h, data, theta, False, 1, work)),
        "Assemble and factor": (
            surrogate.factorise_surrogate,
            (sites, data, theta, NO_KNOTS, h, factor),
        ),
        "Colour (a recurrence)": (tridiagonal.colour, (factor, u, out)),
        "Whiten": (tridiagonal.whiten, (factor, h, u)),
        "Kick, rotate and colour": (
            hamiltonian.kick_and_rotate,
            (factor, work, 0.0, 0.1, phase, out),
        ),
        "Mixture density": (
            mixture.mixture_terms,
            (stream, h, squares, data, theta, table, False, scratch, out, sites),
        ),
        "NumPy's normal variates, for scale": (lambda: generator.standard_normal(out=u), ()),
        "The prior function (not per return)": (target.parameters, (state.z,)),
    }
    rows = []
    for label, (function, arguments) in parts.items():
        seconds = (
            min(timeit.repeat(lambda f=function, a=arguments: f(*a), number=300, repeat=7)) / 300
        )
        row = {
            "Part": label,
            "µs per call": f"{1e6 * seconds:.1f}",
            "ns per return": f"{1e9 * seconds / n:.1f}",
        }
        if hasattr(function, "inspect_asm"):
            code = "".join(function.inspect_asm().values())
            row["Vector instructions"] = len(
                re.findall(r"v(?:fn?m\w+|mul|add|div|sqrt)pd\s.*[yz]mm|\.2d", code)
            )
        rows.append(row)
    rows[-1]["ns per return"] = ""
    publish("performance.md", "kernels", rows)


if __name__ == "__main__":
    main()
