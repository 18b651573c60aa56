"""Describe the public surface as plain data, so that a release can be compared with today."""

import argparse
import dataclasses
import inspect

import pymc_sv as sv
from pymc_sv.analysis.evidence import Evidence
from pymc_sv.analysis.filtering import Filtered, LogLikelihood
from pymc_sv.batch.backtest import Backtest
from pymc_sv.batch.many import Fits
from pymc_sv.cli.arguments import build_parser


def parameters(function):
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    found = {"datasets.load": sv.datasets.load, "Filtered.extend": Filtered.extend}
    for name in set(sv.__all__) - {"datasets"}:
        value = getattr(sv, name)
        if hasattr(value, "dist"):
            found[f"{name}.dist"] = value.dist
        else:
            found[name] = value.__init__ if inspect.isclass(value) else value
    return {name: parameters(function) for name, function in found.items()}


def result_fields():
    def names(cls):
        fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
        return sorted(x for x in {*vars(cls), *(f.name for f in fields)} if x[0] != "_")

    return {cls.__name__: names(cls) for cls in (Evidence, Filtered, LogLikelihood, Backtest, Fits)}


def flags():
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        f"{command} {flag}": {
            "default": repr(action.default),
            "values": repr(action.nargs),
            "choices": list(action.choices or []),
        }
        for command, parser in commands.choices.items()
        for action in parser._actions
        for flag in action.option_strings or [action.dest]
    }


def describe():
    return {"signatures": signatures(), "fields": result_fields(), "flags": flags()}
