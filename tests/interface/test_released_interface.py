"""Every released name, argument, default, fitted attribute and flag stays. New ones may join them."""

import json
from pathlib import Path

import pytest
from public_interface import REQUIRED, commands, fitted_attributes, signatures

RELEASES = sorted(Path(__file__).parent.glob("release-*.json"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def breaks(before, now):
    """The ways in which a call that suited the arguments `before` could fail or differ `now`."""
    old_names, current = [name for name, _, _ in before], {name: (kind, default) for name, kind, default in now}
    kept = [name for name in current if name in old_names]
    found = [f"{name} is gone" for name in old_names if name not in current]
    if not found and kept != old_names:
        found.append("the order changed")
    for position, (name, kind, default) in enumerate(before):
        if name not in current:
            continue
        if current[name][0] not in (kind, "POSITIONAL_OR_KEYWORD"):
            found.append(f"{name} is now {current[name][0]}")
        elif kind.startswith("POSITIONAL") and list(current).index(name) != position:
            found.append(f"{name} moved")
        if default not in (REQUIRED, current[name][1]):
            found.append(f"the default of {name} changed")
    added = [(name, kind, default) for name, kind, default in now if name not in old_names]
    return found + [f"{name} is new and required" for name, kind, d in added if d == REQUIRED and "VAR" not in kind]


def test_a_release_is_pinned():
    assert RELEASES


def test_names_and_signatures_stay(released):
    now = signatures()
    assert not released["signatures"].keys() - now.keys()
    assert not {name: found for name, before in released["signatures"].items() if (found := breaks(before, now[name]))}


def test_fitted_attributes_stay(released):
    now = fitted_attributes()
    assert not [(owner, name) for owner, names in released["attributes"].items() for name in {*names} - {*now[owner]}]


def test_commands_and_flags_stay(released):
    now = commands()
    assert not released["commands"].keys() - now.keys()
    for command, before in released["commands"].items():
        assert not breaks(before["arguments"], now[command]["arguments"]), command
        flags = now[command]["flags"]
        for flag, use in before["flags"].items():
            assert flag in flags, f"{command} {flag}"
            assert flags[flag]["takes a value"] == use["takes a value"], f"{command} {flag}"
            assert use["default"] in (REQUIRED, flags[flag]["default"]), f"{command} {flag}"
        assert not [flag for flag in flags.keys() - before["flags"].keys() if flags[flag]["default"] == REQUIRED]


X, Y = ["X", "POSITIONAL_OR_KEYWORD", REQUIRED], ["y", "POSITIONAL_OR_KEYWORD", "None"]
C, NEW = ["C", "KEYWORD_ONLY", "1.0"], ["new", "KEYWORD_ONLY", "0"]


@pytest.mark.parametrize(
    ("now", "is_broken"),
    [
        ([X, Y, NEW, C], False),
        ([[*X[:2], "None"], Y, C], False),
        ([X, Y], True),
        ([Y, X, C], True),
        ([X, ["new", "POSITIONAL_OR_KEYWORD", "0"], Y, C], True),
        ([X, ["y", "KEYWORD_ONLY", "None"], C], True),
        ([X, Y, [*C[:2], "2.0"]], True),
        ([X, Y, C, [*NEW[:2], REQUIRED]], True),
    ],
)
def test_only_additions_pass(now, is_broken):
    assert bool(breaks([X, Y, C], now)) == is_broken
