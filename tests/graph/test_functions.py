import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sv.graph.coordinates import Coordinates
from pymc_sv.graph.functions import ModelFunction
from pymc_sv.graph.model import read
from pymc_sv.graph.roles import series_values
from pymc_sv.graph.support import support_of


def test_a_wild_matrix_gives_nan_and_no_error():
    with pm.Model() as model:
        pm.Normal("x", shape=(2, 2))
    (x,), reading = model.value_vars, read(model)
    outputs = [pt.linalg.inv(x), pt.linalg.det(x)]
    function = ModelFunction(reading, Coordinates([x], reading.initial_point()), outputs)
    inverse, determinant = function(np.array([1.0, 2, 3, 4]))
    np.testing.assert_allclose([*inverse.flat, determinant], [-2, 1, 1.5, -0.5, -2])
    for wild in (np.nan, np.inf):
        assert all(np.isnan(found).all() for found in function(np.array([wild, 2, 3, 4])))
    assert not np.isfinite(function(np.ones(4))[0]).any()


def test_a_vector_by_series_is_no_series_beside_walks_with_time_last():
    with pm.Model() as model:
        sigma, start = pm.HalfNormal("sigma", shape=3), pm.Normal.dist()
        pm.GaussianRandomWalk("walks", sigma=sigma, init_dist=start, shape=(3, 20))
        pm.Normal("shocks", shape=20)
    found = series_values(reading := read(model), reading.initial_point())
    assert [x.name for x in found] == ["walks", "shocks"]


def test_adding_by_an_index_involves_only_what_is_added_there():
    x = pt.dvector()
    (support,) = support_of([pt.zeros(3)[[2, 0, 2, 0]].inc(x)], x, {x: np.ones(4)})
    assert (support.first.tolist(), support.last.tolist()) == ([1, np.inf, 0], [3, -np.inf, 2])
