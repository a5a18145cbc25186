"""Calling a study's functions: each gets what it declares, and its own copy of it."""

import copy
import pickle
import sys
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from lostat.core.signatures import Declared
from lostat.study.capture.fingerprints import Fingerprint
from lostat.study.capture.states import GENERATORS
from lostat.study.definition.definition import Definition
from lostat.study.definition.streams import Stream

_IMMUTABLE = frozenset({int, float, bool, str, type(None), np.float64, np.int64})
_LARGEST_COPIED = 2**20  # bytes; a larger array from a setup function is passed read-only
_MOST_KEPT = 2**30  # bytes of setup values in one process

# For each dimension, the labels from which random streams follow, where an edit has changed them.
StreamNames = Mapping[str, Mapping[str, str]]


class InputError(Exception):
    """`generate`, `truth`, or a setup or shared function failed; the cause is its exception."""


def isolated(value: Any, *, deep: bool = True) -> Any:
    """Return a copy of a value. Unless `deep`, copy only containers, arrays and pandas objects."""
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
    """Call a function with the `values` that it declares, copying containers and arrays."""
    given = [isolated(values[name], deep=False) for name in needs.names]
    by_name = list(zip(needs.names, given, strict=True))[needs.positional :]
    return function(*given[: needs.positional], **dict(by_name))


def lent(value: Any) -> Any:
    """Return a setup value for one call: a copy, or a read-only view of a large array.

    Objects other than containers, arrays and pandas objects are passed as they are.
    """
    kind = type(value)
    if kind is np.ndarray and value.nbytes > _LARGEST_COPIED:
        view = value.view()
        view.flags.writeable = False
        return view
    if kind is tuple or kind is list:
        return kind([lent(item) for item in value])
    if kind is dict:
        return {key: lent(item) for key, item in value.items()}
    if kind.__name__ in ("DataFrame", "Series") and kind.__module__.startswith("pandas"):
        # From version 3, pandas copies on writing.
        return value.copy(deep=sys.modules["pandas"].__version__.startswith("2."))
    return isolated(value, deep=False)


def _unprotected(value: Any) -> Iterator[Any]:
    """Yield the objects in a setup value that `lent` hands to every call as they are."""
    if type(value) in (tuple, list, dict):
        for item in value.values() if type(value) is dict else value:
            yield from _unprotected(item)
    elif type(value) not in _IMMUTABLE and type(value) is not InputError and lent(value) is value:
        yield pickle.dumps(value) if isinstance(value, GENERATORS) else value


def _digest_of_unprotected(value: Any) -> str | None:
    """Return a digest of the objects in a setup value that a call could change.

    It is None if there are none, or if they are nested too deeply. Mapped files are left out.
    """
    objects = [x for x in _unprotected(value) if not isinstance(x, np.memmap)]
    try:
        return Fingerprint(objects).digest if objects else None
    except RecursionError:
        return None


@dataclass
class _Kept:
    """A setup value, and the digest of its unprotected objects before any call had them."""

    value: Any
    size: int
    digest: str | None
    next_look: float = 0.0


class SetupValues:
    """What one process has computed of a study's setup. Its threads share it."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._kept: dict[Any, _Kept] = {}
        self._size = 0

    def get(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Return a cached value, or compute it. The least recently used go when it is full."""
        with self._lock:
            if key in self._kept:
                self._kept[key] = self._kept.pop(key)  # the last is the latest used
                return self._kept[key].value
            from dask.sizeof import sizeof

            value = compute()
            self._kept[key] = _Kept(value, sizeof(value), _digest_of_unprotected(value))
            self._size += self._kept[key].size
            while self._size > _MOST_KEPT and len(self._kept) > 1:
                self._size -= self._kept.pop(next(iter(self._kept))).size
            return value

    def has_changed(self, key: Any) -> bool:
        """Tell whether a call has changed a value.

        After the first check, it is checked only so often that this takes 1% of the time.
        """
        kept, began = self._kept.get(key), perf_counter()
        if kept is None or kept.digest is None or began < kept.next_look:
            return False
        digest = _digest_of_unprotected(kept.value)
        kept.next_look = began + 100 * (perf_counter() - began)
        return digest != kept.digest


class Bound:
    """A function in one cell, with the arguments that never change already looked up."""

    def __init__(
        self,
        function: Callable[..., Any],
        needs: Declared,
        settings: Mapping[str, Any],
        once: Collection[str],
        stream: Stream,
        stacks: bool,
    ) -> None:
        self.function, self.stream = function, stream
        self.knows_level = "confidence_level" in needs.names
        known = {name: settings[name] for name in needs.names if name in settings}
        self._fixed = {name: x for name, x in known.items() if type(x) in _IMMUTABLE}
        self._copied = [(name, x) for name, x in known.items() if name not in self._fixed]
        self._inputs = [
            (name, lent if name in once else isolated)
            for name in needs.names
            if name not in known
            and name not in ("rng", "replication")
            and not (name == "size" and stacks)
        ]
        self._draws, self._counts = "rng" in needs.names, "replication" in needs.names
        self._sizes = stacks and "size" in needs.names
        self._positional = needs.names[: needs.positional]

    def __call__(self, replication: "Replication") -> Any:
        """Call the function on one replication, with its own copies of the arguments."""
        arguments = self._fixed.copy()
        for name, value in self._copied:
            arguments[name] = isolated(value, deep=False)
        for name, protect in self._inputs:
            arguments[name] = protect(replication.input(name))
        if self._counts:
            arguments["replication"] = isolated(replication.numbers)
        if self._sizes:
            arguments["size"] = len(replication.numbers)
        cell = replication.cell
        cell.calling, cell.rng = (self.stream, replication.number), None
        if self._draws:
            arguments["rng"] = cell.generator()
        if not self._positional:
            return self.function(**arguments)
        rest = {name: x for name, x in arguments.items() if name not in self._positional}
        return self.function(*(arguments[name] for name in self._positional), **rest)


class Cell:
    """A study's functions, bound to one cell. `truth` is the cell's, if the driver knows it."""

    calling: tuple[Stream, int]  # the function that was called last, and its replication
    rng: np.random.Generator | None

    def __init__(
        self,
        study: Definition,
        labels: Mapping[str, str],
        truth: Any,
        setups: SetupValues,
        names: StreamNames,
    ) -> None:
        self.study, self.setups, settings = study, setups, study.settings(labels)
        self.confidence_level = settings["confidence_level"]
        self.known = {} if study.truth_varies or study.truth_needs_setup else {"truth": truth}
        once = [*study.setup, *["truth"] * study.truth_needs_setup]
        labels = study.with_columns(labels)
        of_data = study.declared_through_setup(study.input_needs["data"])

        def bind(role: str, name: str, function: Callable[..., Any], needs: Declared) -> Bound:
            """Bind a function to this cell, with a random stream keyed by the levels it uses."""
            declared = study.declared_through_setup(needs) | (set() if role == "setup" else of_data)
            used = {f: names.get(f, {}).get(x, x) for f, x in labels.items() if f in declared}
            stream = Stream(study.seed, role, name, used)
            return Bound(function, needs, settings, once, stream, study.batch is not None)

        self.inputs = {
            name: bind("setup" if name in once else "input", name, f, study.input_needs[name])
            for name, f in study.inputs.items()
        }
        self.methods = {
            name: bind(
                "method", names.get("method", {}).get(name, name), f, study.method_needs[name]
            )
            for name, f in study.methods.items()
        }
        # What tells one value of a setup function from another.
        self.setup_keys = {
            name: (name, *(x for f, x in labels.items() if f in declared))
            for name in once
            for declared in [study.declared_through_setup(study.input_needs[name])]
        }

    def generator(self) -> np.random.Generator:
        """Return the `rng` of the function that is running, whether or not it declares one."""
        if self.rng is None:
            stream, replication = self.calling
            self.rng = stream.generator(replication)
        return self.rng


class Replication:
    """The data, truth and shared values of one replication, each computed when first needed.

    `warned` is where warnings are being collected. An input's own are added again for each
    method that uses it, so a method's messages do not depend on which others share its block.

    In a vectorized study this is a stack: `number` then picks its streams, `numbers` are its
    replications, and `given` holds inputs that were cut from a larger stack.
    """

    __slots__ = ("_notes", "_values", "_warned", "cell", "number", "numbers", "quiet")

    def __init__(
        self,
        cell: Cell,
        number: int,
        warned: list[str],
        numbers: np.ndarray | None = None,
        given: Mapping[str, Any] | None = None,
    ) -> None:
        self.cell, self.number, self._warned = cell, number, warned
        self.numbers: Any = number if numbers is None else numbers
        self._values = cell.known.copy() if given is None else {**cell.known, **given}
        self._notes: dict[str, list[str]] = {}
        self.quiet: Collection[str] = ()

    def input(self, name: str) -> Any:
        """Return the data, the truth, or a setup or shared value. Raise if that failed."""
        if name not in self._values:
            cell = self.cell
            if name in cell.setup_keys:
                first = Replication(cell, 0, self._warned)
                found = cell.setups.get(cell.setup_keys[name], lambda: first.compute(name))
            else:
                found = self.compute(name)
            self._values[name], notes = found
            if notes:
                self._notes[name] = notes
        if name in self._notes and name not in self.quiet:
            self._warned.extend(self._notes[name])
        value = self._values[name]
        if type(value) is InputError:
            raise value.with_traceback(None)
        return value

    def compute(self, name: str) -> tuple[Any, list[str]]:
        """Return an input's value, or its failure, and its warnings."""
        earlier = self._warned.copy()
        self._warned.clear()
        try:
            value = self.cell.inputs[name](self)
        except InputError as error:
            value = error
        except KeyboardInterrupt:
            raise
        except BaseException as error:
            value = InputError(self.cell.study.describe(name))
            value.__cause__ = error
        notes, self._warned[:] = self._warned.copy(), earlier
        return value, notes

    def quiet_about(self, names: Collection[str]) -> "Replication":
        """Return the same replication, in which these inputs do not repeat their warnings."""
        other = copy.copy(self)
        other.quiet = names
        return other

    def truth(self) -> Any:
        return self.input("truth")
