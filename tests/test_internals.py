"""The private names of other packages that this one uses, so that a move fails by name."""

import ast
import inspect
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest

import pymc_sv as sv
from pymc_sv._internals.pymc import without_wrapper

PACKAGE = Path(sv.__file__).parent
NAMES = [
    ("pymc.distributions.distribution", "_support_point.register"),
    ("pymc.distributions.distribution", "SymbolicRandomVariable._print_name"),
    ("pymc.distributions.transforms", "_default_transform.register"),
    ("pymc.logprob.abstract", "_logprob.register"),
    ("pymc.step_methods.compound", "BlockedStep._state_class"),
    ("pymc.step_methods.compound", "BlockedStep._progressbar_config"),
    ("pymc.step_methods.compound", "BlockedStep._make_progressbar_update_functions"),
]


@pytest.mark.parametrize("module, name", NAMES)
def test_a_private_name_is_still_there(module, name):
    assert attrgetter(name)(import_module(module)), f"{module}.{name} moved; see _internals"


def test_the_predictive_call_has_the_arguments_that_are_read():
    found = inspect.signature(pm.sample_posterior_predictive).parameters
    assert {"trace", "model", "var_names"} <= set(found), "See _refuse_unkept_paths."


def test_a_function_gives_the_same_without_its_wrapper():
    x, shared = pt.dvector(), pytensor.shared(np.ones(2))
    function = pytensor.function([x], x + shared)
    function(np.zeros(2))
    direct = without_wrapper(function)
    shared.set_value(np.array([2.0, 3.0]))
    np.testing.assert_array_equal(direct(np.ones(2)), [3, 4])


def test_no_other_module_imports_a_private_name():
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("_internals/*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and not node.module.startswith("pymc_sv"):
                parts = [*node.module.split("."), *(alias.name for alias in node.names)]
                assert not any(part.startswith("_") for part in parts), path
                assert parts[:2] != ["numba", "core"], path


def test_no_other_module_walks_the_call_stack():
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("_internals/*.py")):
        for name in ("_getframe", "currentframe", "inspect.stack", "f_back", "walk_stack"):
            assert name not in path.read_text(), path
