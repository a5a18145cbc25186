"""A program written against a release keeps working: today's surface holds each snapshot's."""

import json
from pathlib import Path

import pytest
from surface import surface

HERE = Path(__file__).parent
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


@pytest.fixture(scope="module")
def today():
    return surface(HERE.parents[1] / "docs" / "reference.md")


@pytest.fixture(params=sorted(HERE.glob("*.json")), ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text(encoding="utf-8"))


def broken_calls(old, new):
    """Yield each way in which a call that fitted the old parameters can fail on the new."""
    if old is None:
        return
    now = {name: (kind, default) for name, kind, default in new or ()}
    by_place = [[name for name, kind, _ in each if kind in POSITIONAL] for each in (old, new or ())]
    if by_place[1][: len(by_place[0])] != by_place[0]:
        yield "its positional parameters have moved"
    for name, kind, default in old:
        if name not in now:
            yield f"{name} is gone"
        elif now[name][0] not in (kind, "POSITIONAL_OR_KEYWORD"):
            yield f"{name} is now {now[name][0]}"
        # None can stand for the old default, when another argument has the same meaning.
        elif default is not None and now[name][1] not in (default, "None"):
            yield f"{name} defaults to {now[name][1]}, not {default}"
    for name, (kind, default) in now.items():
        if default is None and not kind.startswith("VAR") and name not in {x[0] for x in old}:
            yield f"{name} is new, and required"


def test_a_broken_call_is_seen():
    old = [["x", "POSITIONAL_OR_KEYWORD", None], ["level", "KEYWORD_ONLY", "0.95"]]
    assert not list(broken_calls(old, [*old, ["rng", "KEYWORD_ONLY", "None"]]))
    for new in (
        old[:1],
        [*old, ["rng", "KEYWORD_ONLY", None]],
        [["data", "POSITIONAL_OR_KEYWORD", None], old[1]],
        [old[0], ["level", "KEYWORD_ONLY", "0.9"]],
    ):
        assert list(broken_calls(old, new))


def test_functions_take_what_they_took(released, today):
    assert set(released["calls"]) <= set(today["calls"])
    broken = {
        name: list(broken_calls(old, today["calls"][name]))
        for name, old in released["calls"].items()
    }
    assert not {name: ways for name, ways in broken.items() if ways}


def test_classes_and_results_keep_their_members(released, today):
    broken = {}
    for kind, members in released["classes"].items():
        now = today["classes"][kind]
        for name, old in members.items():
            broken[f"{kind}.{name}"] = list(broken_calls(old, now[name])) if name in now else "gone"
    assert not {name: ways for name, ways in broken.items() if ways}


def test_commands_keep_their_flags(released, today):
    for command, flags in released["commands"].items():
        now = today["commands"][command]
        for flag, old in flags.items():
            assert now[flag]["takes_value"] == old["takes_value"], (command, flag)
            assert now[flag]["required"] <= old["required"], (command, flag)
            if now[flag]["choices"]:
                assert old["choices"] and set(old["choices"]) <= set(now[flag]["choices"])
        assert not [flag for flag in now if flag not in flags and now[flag]["required"]]
