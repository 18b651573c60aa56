"""The kernels' direct calls of a model's compiled functions."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.raise_op import Assert

from pymc_sv.graph.coordinates import Coordinates
from pymc_sv.graph.functions import ModelFunction
from pymc_sv.graph.model import read


def function_of(expression):
    with pm.Model() as model, pytensor.config.change_flags(mode="NUMBA"):
        x, table = pm.Normal("x", shape=2), pm.Normal("table", shape=(2, 3))
        pm.Deterministic(
            "out", expression(x, table, pm.Data("scale", 2.0), pm.Data("index", [1, 0]))
        )
        reading, point = read(model), model.initial_point()
        coordinates = Coordinates([reading.values[reading.free[0]]], point)
        function = ModelFunction(reading, coordinates, reading.in_values([reading.named["out"]]))
    function.bind(point)
    return model, function


def filled(function, z, size=2):
    """Ask often enough for the kernels to be given the code."""
    for _ in range(20):
        function.fill(np.array(z), out := np.empty(size))
    return out


def test_direct_calls_follow_the_context_the_data_and_a_pickle():
    model, function = function_of(lambda x, table, scale, index: scale * x[index] + table[:, 1])
    np.testing.assert_array_equal(filled(function, [1.0, 2.0]), [4, 2])
    assert function.native.size
    pm.set_data({"scale": 3.0, "index": [0, 0]}, model)
    function.bind({"table": np.arange(6.0).reshape(2, 3)})
    function.fill(np.array([1.0, 2.0]), first := np.empty(2))
    copy = cloudpickle.loads(cloudpickle.dumps(function))
    assert not copy.native.size
    for found in (first, filled(function, [1.0, 2.0]), filled(copy, [1.0, 2.0])):
        np.testing.assert_array_equal(found, [4, 7])
    function.bind({"table": np.arange(6.0).reshape(3, 2).T})
    np.testing.assert_array_equal(filled(function, [1.0, 2.0]), [5, 6])


def test_errors_come_through_a_direct_call():
    _, function = function_of(lambda x, *_: Assert("too large")(2 * x, pt.all(x < 5)))
    np.testing.assert_array_equal(filled(function, [1.0, 2.0]), [2, 4])
    assert function.native.size
    with pytest.raises(AssertionError, match="too large"):
        filled(function, [1.0, 9.0])
    with pytest.raises(ValueError, match="broadcast"):
        filled(function, [1.0, 2.0], size=3)
