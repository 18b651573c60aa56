"""The joint-distribution test detects a fault in each move of one path."""

from functools import partial

import numpy as np
import pytest

import pymc_sv as sv
from pymc_sv.engine.univariate import mean, offset, scales, student_shocks
from pymc_sv.engine.univariate.griddy import GridProposal
from pymc_sv.kernels.linalg.tridiagonal import Tridiagonal
from pymc_sv.kernels.moves import parametrisations, proposals
from pymc_sv.kernels.moves.block_path import BlockPath
from pymc_sv.kernels.moves.metropolis import SignFlip
from pymc_sv.kernels.moves.relaxation import Relaxation
from pymc_sv.kernels.moves.zeros import CensoredZeros
from pymc_sv.kernels.targets.layout import POINT, RESIDUAL
from pymc_sv.kernels.targets.mixing import GivenMixing
from pymc_sv.kernels.targets.mixture import Mixture
from pymc_sv.kernels.targets.multipliers import SPREAD
from tests import spellings
from tests.geweke import World, failures, geweke_statistics, plant
from tests.steps import test_invariance_of_any_spelling as any_spelling
from tests.steps.test_invariance import ASIS, BASIC, BLOCK, JOINT, LEVERAGE, MIXTURE

pytestmark = pytest.mark.slow
GRIDDY = partial(sv.SingleMove, method="griddy", grid=3, sweeps=1)


def scaled(factor):
    return lambda value, *_: factor * value


def narrow_whitening(_, solver, factor, x, u):
    u *= 0.9


def wide_zeros(_, update, target, state, chain):
    target.returns.data[RESIDUAL, target.returns.censored] *= 6


def less_stretch(value, held, *_):
    return value - 0.2 * held.trial_stretched


def no_jacobian(value, held, *_):
    return value - 0.2 * held.log_jacobians[1 - held.side] + 0.2 * held.log_jacobians[held.side]


def lenient_blocks(_, move, target, state):
    move.proposal[:] = move.finder.mean + 0.9 * (move.proposal - move.finder.mean)


def high_indicators(_, mixture, *__):
    mixture.pseudo[POINT] += 0.3
    mixture.is_exact = False


def less_spread(value, law, *_):
    return value - 0.1 * np.log(law.laplace[SPREAD]).sum()


def shrunken_scales(_, stream, laplace, observed, tail, student, workspace, log_scales):
    log_scales *= 0.9


def small_multipliers(_, table, *__):
    table.cells = np.minimum(table.cells + 2, table.nodes.size - 2)


def one_side(_, flip, target, state, chain):
    if state.z[flip.symmetry.index[0]] < 0:
        flip.present = flip.parametrisation.hold(target, state)
        flip.z[:] = flip.symmetry.flipped(state.z)
        flip.test(target, state, chain, 1.0)


def leaning_walk(correction, walk, *_):
    return correction + 0.3 * walk.noise[0]


def spelt(path, likelihood):
    return lambda: any_spelling.world(path, likelihood)


def free(*names, **options):
    return partial(World, names, **options)


FAULTS = {
    "hamiltonian": (World, JOINT, Tridiagonal, "whiten", narrow_whitening),
    "independence": (World, JOINT, proposals.Independence, "propose", scaled(0.5)),
    "whitened": (World, JOINT, parametrisations.Whitened, "evaluate", no_jacobian),
    "non-centred": (World, ASIS, parametrisations.NonCentred, "evaluate", less_stretch),
    "relaxation": (World, ASIS, Relaxation, "propose", scaled(0.5)),
    "walk": (free(*BASIC, "nu"), BLOCK, proposals.RandomWalk, "propose", leaning_walk),
    "block": (World, BLOCK, BlockPath, "weigh", lenient_blocks),
    "indicators": (World, MIXTURE, Mixture, "draw_indicators", high_indicators),
    "zeros": (free(*LEVERAGE, zero_threshold=0.3), JOINT, CensoredZeros, "redraw", wide_zeros),
    "carried lambda": (free(*LEVERAGE, "tau"), JOINT, GivenMixing, "log_density", less_spread),
    "lambda": (free(*BASIC, "tau"), BLOCK, scales, "redraw_scales", shrunken_scales),
    "griddy": (World, GRIDDY, GridProposal, "log_density", scaled(0.0)),
    "mean": (
        free(*BASIC, "intercept"),
        JOINT,
        mean.LinearMean,
        "_propose",
        lambda z, update, *_: z + 0.1 * np.isin(np.arange(z.size), update.index),
    ),
    "offset": (
        spelt(spellings.ours, any_spelling.offset),
        JOINT,
        offset.LinearOffset,
        "_value_and_slope",
        lambda found, *_: (0.5 * found[0], found[1]),
    ),
    "multipliers": (
        spelt(spellings.student_shocks, any_spelling.student),
        JOINT,
        student_shocks.GivenMultipliers,
        "redraw",
        small_multipliers,
    ),
    "sign": (spelt(any_spelling.signed, any_spelling.student), JOINT, SignFlip, "move", one_side),
}


@pytest.mark.parametrize("world, step, owner, name, fault", FAULTS.values(), ids=FAULTS)
def test_a_planted_fault_is_detected(monkeypatch, world, step, owner, name, fault):
    plant(monkeypatch, owner, name, fault)
    chains = 600 if owner is offset.LinearOffset else 200
    found = geweke_statistics(world(), lambda model: step(model["h"]), chains=chains, length=25)
    assert failures(found)
