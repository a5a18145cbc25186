"""The public surface of the installed lostat, as data.

`python tests/support/surface.py docs/reference.md` prints it, which makes a release's snapshot.
"""

import argparse
import dataclasses
import inspect
import json
import re
import sys
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from unittest import mock

import lostat
import lostat.cli


def parameters(function):
    """Each parameter's name, kind and default; None for something that is not a function."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, None if p.default is p.empty else repr(p.default)] for p in found]


def members(kind):
    """A class's public attributes, with the parameters of those that are methods."""
    names = {*dir(kind), "__call__"} if callable(vars(kind).get("__call__")) else set(dir(kind))
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for owner in kind.__mro__[:-1]:
        with suppress(TypeError, OSError):
            names |= set(re.findall(r"\bself\.(\w+)(?:: [^=\n]+)?(?: =|,) ", _initializer(owner)))
    values = {name: getattr(kind, name, None) for name in sorted(names)}
    return {
        name: parameters(value) if inspect.isfunction(value) else None
        for name, value in values.items()
        if not name.startswith("_") or name == "__call__"
    }


def _initializer(kind):
    return inspect.getsource(vars(kind)["__init__"]) if "__init__" in vars(kind) else ""


def _names():
    found = {"flows.run_study": import_module("lostat.flows").run_study}
    for name in lostat.__all__:
        value = found[name] = getattr(lostat, name)
        if inspect.ismodule(value):
            found |= {f"{name}.{each}": getattr(value, each) for each in value.__all__}
    return found


def _results(reference):
    """The classes that the manual lists as returned, by their own names, as they may move."""
    listed = re.findall(r"^::: (\S+)\.(\w+)$", reference.split("## What they return")[1], re.M)
    return {name: getattr(import_module(module), name) for module, name in listed}


def _commands():
    with mock.patch.object(argparse.ArgumentParser, "parse_args", autospec=True) as parse:
        parse.side_effect = SystemExit
        with suppress(SystemExit):
            lostat.cli.main([])
    (commands,) = (
        x.choices for x in parse.call_args.args[0]._actions if isinstance(x.choices, dict)
    )
    return {
        name: {
            flag: {
                "required": action.required,
                "takes_value": action.nargs != 0,
                "choices": action.choices and sorted(map(str, action.choices)),
            }
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for name, parser in commands.items()
    }


def surface(reference):
    names, results = _names(), _results(Path(reference).read_text(encoding="utf-8"))
    classes = {name: x for name, x in (names | results).items() if inspect.isclass(x)}
    return {
        "calls": {name: parameters(x) if callable(x) else None for name, x in names.items()},
        "classes": {name: members(kind) for name, kind in classes.items()},
        "commands": _commands(),
    }


if __name__ == "__main__":
    rows = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"  {json.dumps(name)}: {json.dumps(x)}" for name, x in entries.items())
        + "\n}"
        for part, entries in surface(sys.argv[1]).items()
    )
    print("{" + ",\n".join(rows) + "}")
