"""Calling a study's functions: each gets what it declares, and its own copy of it."""

import copy
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from lostat.core.signatures import Declared
from lostat.study.definition.definition import Definition, describe_input
from lostat.study.definition.streams import Stream

_IMMUTABLE = frozenset({int, float, bool, str, type(None), np.float64, np.int64})


class InputError(Exception):
    """`generate`, `truth` or a shared function failed; the cause is its exception."""


def isolated(value: Any, *, deep: bool = True) -> Any:
    """Copy a value, so that changing it changes nothing else. Unless `deep`, only containers."""
    kind = type(value)
    if kind in _IMMUTABLE:
        return value
    if kind is np.ndarray and not value.dtype.hasobject:
        return value.copy("K")
    if kind is tuple or kind is list:
        return kind([isolated(item, deep=deep) for item in value])
    if kind is dict:
        return {key: isolated(item, deep=deep) for key, item in value.items()}
    if deep or kind.__module__.startswith("pandas"):
        return copy.deepcopy(value)
    return value


def call(function: Callable[..., Any], needs: Declared, values: Mapping[str, Any]) -> Any:
    """Call a function of a cell's settings alone."""
    given = [isolated(values[name], deep=False) for name in needs.names]
    by_name = list(zip(needs.names, given, strict=True))[needs.positional :]
    return function(*given[: needs.positional], **dict(by_name))


class Bound:
    """A function in one cell, with the arguments that never change already looked up."""

    def __init__(
        self,
        function: Callable[..., Any],
        needs: Declared,
        settings: Mapping[str, Any],
        stream: Stream,
    ) -> None:
        self.function, self.stream = function, stream
        known = {name: settings[name] for name in needs.names if name in settings}
        self._fixed = {name: x for name, x in known.items() if type(x) in _IMMUTABLE}
        self._copied = [(name, x) for name, x in known.items() if name not in self._fixed]
        self._inputs = [name for name in needs.names if name not in known and name != "rng"]
        self._draws = "rng" in needs.names
        self._positional = needs.names[: needs.positional]

    def arguments(self, replication: "Replication") -> dict[str, Any]:
        arguments = self._fixed.copy()
        for name, value in self._copied:
            arguments[name] = isolated(value, deep=False)
        for name in self._inputs:
            arguments[name] = isolated(replication.input(name))
        if self._draws:
            arguments["rng"] = self.stream.generator(replication.number)
        return arguments

    def __call__(self, arguments: dict[str, Any]) -> Any:
        if not self._positional:
            return self.function(**arguments)
        rest = {name: x for name, x in arguments.items() if name not in self._positional}
        return self.function(*(arguments[name] for name in self._positional), **rest)


class Cell:
    """A study's functions, bound to one cell. `truth` is the cell's, if it has just one."""

    def __init__(self, study: Definition, labels: Mapping[str, str], truth: Any) -> None:
        settings = study.settings(labels)
        self.confidence_level = settings["confidence_level"]
        self.known = {} if study.truth_varies else {"truth": truth}
        of_data = study.input_needs["data"].names

        def bind(role: str, name: str, function: Callable[..., Any], needs: Declared) -> Bound:
            declared = {f: label for f, label in labels.items() if f in of_data + needs.names}
            return Bound(function, needs, settings, Stream(study.seed, role, name, declared))

        self.inputs = {
            name: bind("input", name, function, study.input_needs[name])
            for name, function in study.inputs.items()
        }
        self.methods = {
            name: bind("method", name, function, study.method_needs[name])
            for name, function in study.methods.items()
        }


class Replication:
    """The data, truth and shared values of one replication, each computed when first needed.

    `warned` is where warnings are being collected. An input's own are added again for each
    method that uses it, so a method's messages do not depend on which others share its block.
    """

    __slots__ = ("_cell", "_notes", "_values", "_warned", "number")

    def __init__(self, cell: Cell, number: int, warned: list[str]) -> None:
        self._cell, self.number, self._warned = cell, number, warned
        self._values = cell.known.copy()
        self._notes: dict[str, list[str]] = {}

    def input(self, name: str) -> Any:
        if name not in self._values:
            before, function = len(self._warned), self._cell.inputs[name]
            try:
                self._values[name] = function(function.arguments(self))
            except InputError as error:
                self._values[name] = error
            except (Exception, SystemExit) as error:
                self._values[name] = InputError(describe_input(name))
                self._values[name].__cause__ = error
            if len(self._warned) > before:
                self._notes[name] = self._warned[before:]
        elif name in self._notes:
            self._warned.extend(self._notes[name])
        value = self._values[name]
        if type(value) is InputError:
            raise value
        return value

    def truth(self) -> Any:
        return self.input("truth")
