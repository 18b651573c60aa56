import ast
import inspect
import subprocess
import sys
from pathlib import Path

import pytest

import pymc_sv as sv

PACKAGE = Path(sv.__file__).parent
LAYERS = [
    {"_internals", "interrupts"},
    {"_compat", "files", "notices", "options", "workers"},
    {"series"},
    {"labels"},
    {"kernels"},
    {"engine"},
    {"graph"},
    {"distributions"},
    {"steps"},
    {"models"},
    {"sampling"},
    {"analysis"},
    {"batch", "data"},
    {"cli"},
    {"__init__"},
]
HEIGHT = {name: height for height, names in enumerate(LAYERS) for name in names}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((prefix + alias.name).split(".") for alias in node.names)


def test_imports_point_down():
    for path in PACKAGE.rglob("*.py"):
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        used = {parts[1] for parts in imports(path) if parts[0] == "pymc_sv"} - {layer}
        assert all(HEIGHT[other] < HEIGHT[layer] for other in used), path
        assert layer != "distributions" or "kernels" not in used, path


def test_kernels_know_only_arrays():
    used = {
        ".".join(parts[: 1 + (parts[0] == "pymc_sv")])
        for path in PACKAGE.glob("kernels/**/*.py")
        for parts in imports(path)
    }
    assert used <= {
        "collections",
        "contextlib",
        "contextvars",
        "functools",
        "hashlib",
        "scipy",
        "struct",
        "types",
        "weakref",
        "pymc_sv._internals",
        "inspect",
        "itertools",
        "pathlib",
        "llvmlite",
        "math",
        "numba",
        "numpy",
        "typing",
        "pymc_sv.kernels",
    }


def test_the_engine_knows_no_pymc():
    used = {parts[0] for path in PACKAGE.glob("engine/**/*.py") for parts in imports(path)}
    assert used.isdisjoint({"pymc", "pytensor", "arviz", "xarray", "pandas"})


@pytest.mark.parametrize("name", sv.__all__)
def test_public_names_are_documented(name):
    assert inspect.getdoc(getattr(sv, name))


def test_importing_changes_no_default_of_pymc():
    script = """
import pymc as pm, pytensor
def defaults():
    with pm.Model() as model:
        pm.GaussianRandomWalk("h", init_dist=pm.Normal.dist(), shape=9), pm.Bernoulli("b", 0.5)
    chosen = pm.sampling.mcmc.assign_step_methods(model)[1]
    return list(pm.STEP_METHODS), list(chosen), str(pytensor.config)
before = defaults()
from pymc_sv import *
assert issubclass(JointSampler, pm.step_methods.compound.BlockedStep) and defaults() == before
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


def test_the_stub_lists_what_it_imports():
    *_, listed = ast.parse((PACKAGE / "__init__.pyi").read_text()).body
    assert sorted(ast.literal_eval(listed.value)) == sorted(sv.__all__)
