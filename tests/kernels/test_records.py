import copy

import numpy as np
import pytest

from pymc_sv.kernels.linalg.tridiagonal import Tridiagonal
from pymc_sv.kernels.moves.update import Both, Chain, Update
from pymc_sv.kernels.simd.arithmetic import sum_of
from pymc_sv.kernels.targets.target import State


class Shift(Update):
    def move(self, target, state, chain):
        state.z += 1


class Interrupted(Update):
    def move(self, target, state, chain):
        raise KeyboardInterrupt


def test_python_moves_run_inside_a_sweep_and_an_interrupt_stops_it():
    state = State(*np.zeros((3, 2)))
    Chain().perform(Both(first=Shift(), second=Shift()), state, state)
    assert state.z.tolist() == [2, 2]
    with pytest.raises(KeyboardInterrupt):
        Chain().perform(Both(first=Interrupted(), second=Shift()), state, state)
    assert state.z.tolist() == [2, 2]


def test_a_copy_has_its_own_memory():
    state = State(*np.zeros((3, 2)))
    other = copy.deepcopy(state)
    Chain().perform(Shift(), other, other)
    assert (state.z.sum(), other.z.sum()) == (0, 2)


@pytest.mark.parametrize("wrong", [np.zeros(4, "float32"), np.zeros(4, int), np.zeros(8)[::2]])
def test_arrays_of_another_kind_are_refused(wrong):
    with pytest.raises(TypeError, match="h must be"):
        State(np.zeros(1), np.zeros(1), wrong)
    with pytest.raises(TypeError):
        Tridiagonal().colour(np.zeros((3, 4)), wrong, np.zeros(4))


@pytest.mark.parametrize("dtype", ["float32", "int64"])
def test_vector_code_refuses_other_numbers_when_it_is_compiled(dtype):
    with pytest.raises(Exception, match=f"not of {dtype}"):
        sum_of(np.ones(40, dtype))
