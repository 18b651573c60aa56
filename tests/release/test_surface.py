"""A program written against a release keeps working. Never regenerate a release's folder."""

import json
from pathlib import Path

import pytest

from tests.release import surface

RELEASES = sorted(Path(__file__).parent.glob("*/surface.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# These only give other draws of the same posterior.
NEW_DEFAULTS = {("BlockMH", "parameters"): "'interwoven'"}


@pytest.fixture(params=RELEASES, ids=lambda path: path.parent.name)
def released(request):
    return json.loads(request.param.read_text())


def test_every_released_call_still_binds_alike(released):
    today = surface.signatures()
    for name, old in released["signatures"].items():
        new = today[name]
        positional = [p for p in old if p[1] in POSITIONAL]
        assert new[: len(positional)] == positional, name
        old = [[*p[:2], NEW_DEFAULTS.get((name, p[0]), p[2])] for p in old]
        assert all(p in new for p in old), name
        added = [p for p in new if p not in old]
        assert all(default is not None or kind.startswith("VAR") for _, kind, default in added)


def test_results_keep_their_fields(released):
    today = surface.result_fields()
    for name, fields in released["fields"].items():
        assert set(fields) <= set(today[name])


def test_flags_keep_their_meaning(released):
    today = surface.flags()
    for flag, old in released["flags"].items():
        new = today[flag]
        assert (new["default"], new["values"]) == (old["default"], old["values"]), flag
        assert set(old["choices"]) <= set(new["choices"]), flag
