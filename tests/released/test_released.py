"""A program written against a release keeps working, and keeps its results."""

import json
from pathlib import Path

import numpy as np
import pytest

import msinterv as msi
from released import programs

RECORDS = {
    path.stem: json.loads(path.read_text(encoding="utf-8"))
    for path in sorted(Path(__file__).parent.glob("*.json"))
}
every_release = pytest.mark.parametrize("record", RECORDS.values(), ids=list(RECORDS))
# The defaults that were changed on purpose. The old values are still accepted.
NEW_DEFAULTS = {"*interval='transformed'": "*interval='score'", "*learners='cox'": "*learners=None"}


def breaks(released, current):
    """What a call that suited the `released` parameters could now run into."""
    in_order = [each for each in released if not each.startswith("*")]
    found = [each for at, each in enumerate(in_order) if current[at : at + 1] != [each]]
    now = {each.lstrip("*") for each in current}
    found += [each for each in released if each.lstrip("*") not in now]
    added = [each for each in current if each not in released and not each.startswith("**")]
    return found + [each for each in added if "=" not in each]


@pytest.mark.parametrize(
    "current",
    [["b", "a", "*c=1"], ["a", "b"], ["a", "b", "*c=2"], ["a", "b", "*c=1", "*d"], ["a", "*b"]],
)
def test_a_break_would_be_seen(current):
    assert breaks(["a", "b", "*c=1"], current)


@every_release
def test_every_released_name_takes_its_released_parameters(record):
    current, released = programs.names(), dict(record["names"])
    assert released.keys() - current.keys() == set()
    estimate = "msinterv.estimate"
    released[estimate] = [NEW_DEFAULTS.get(each, each) for each in released[estimate]]
    found = {path: breaks(each, current[path]) for path, each in released.items()}
    assert {path: each for path, each in found.items() if each} == {}


@every_release
def test_every_released_flag_takes_its_released_values(record):
    current = programs.flags()
    for flag, (count, *choices) in record["flags"].items():
        assert current[flag][0] == count, flag
        assert set(choices) <= set(current[flag][1:]), flag


@every_release
def test_every_released_plugin_is_registered(record):
    table = msi.plugins()
    for kind, names in record["plugins"].items():
        assert set(names) <= set(table["name"][table["kind"] == kind])


@pytest.mark.parametrize(
    ("release", "name"), [(key, name) for key, each in RECORDS.items() for name in each["results"]]
)
def test_a_released_program_gives_its_released_results(release, name, monkeypatch):
    if release == "1ed73fd":
        # The default grid for a later state was corrected since. On the old one, nothing moves.
        monkeypatch.setattr(
            "msinterv.engine.timegrid.spacing._minds_later_states", lambda *_: False
        )
    released, current = RECORDS[release]["results"][name], programs.results(name)
    for before, now in zip(released["columns"], current["columns"], strict=True):
        assert set(before.split()) <= set(now.split())
    np.testing.assert_allclose(current["numbers"], released["numbers"], rtol=0, atol=1e-10)
