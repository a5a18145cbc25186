"""Digests of code and of the values that it captures. Comments and layout leave them alone."""

import hashlib
import os
import sys
import types
from collections.abc import Iterable, Iterator
from typing import Any

from lostat.study.capture import states, strings
from lostat.study.capture.bytecode import instructions
from lostat.study.capture.origins import is_library, names_a_library
from lostat.study.capture.reach import Reach

_PLAIN = frozenset({type(None), bool, int, float, complex, str, bytes, range, type(Ellipsis)})
_NOT_BEHAVIOUR = frozenset(
    {"__annotate__", "__annotate_func__", "__annotations__", "__annotations_cache__"}
    | {"__dataclass_fields__", "__dataclass_params__", "__dict__", "__doc__", "__firstlineno__"}
    | {"__module__", "__slotnames__", "__weakref__", "_abc_impl", "_value2member_map_"}
)
_MOST_TEXTS = 1000  # a longer list of strings is data, and holds no formulas

ArrayDigests = dict[int, tuple[Any, bytes]]


class Foreign:
    """Code in another language, which gives its own fingerprint."""

    def identity(self) -> tuple[str, dict[str, str]]:
        """Return a digest of the code, and the versions of what it runs on."""
        raise NotImplementedError


class Fingerprint:
    """The digest of one value, and what was met on the way.

    `arrays` spares several fingerprints the hashing of the same large array.
    """

    def __init__(self, value: Any, arrays: ArrayDigests | None = None) -> None:
        self.reach = Reach()
        self.values: dict[str, bytes] = {}  # of each captured variable that is not code
        self.orders: list[tuple[str, ...]] = []  # of the string keys of each of the user's dicts
        self._arrays = {} if arrays is None else arrays
        self._seen: dict[int, tuple[Any, bytes]] = {}
        self._classes: list[type] = []
        self._in_library = 0
        self._folder: str | None = None
        found = [self._digest(value)]
        while self._classes or (named := self.reach.named_by_strings()):
            # A class is read apart from its instances, whose order in a set is not fixed.
            if self._classes:
                found.append(self._combined(self._class(self._classes.pop())))
            else:
                found += [self._combined(self._variables([pair])) for pair in named]
        self.digest = _hashed(b"".join([found[0], *sorted(found[1:])])).hex()

    def _digest(self, value: Any) -> bytes:
        """Return the digest of any value. Each object is walked once, so cycles end."""
        if type(value) in _PLAIN:
            if type(value) is str:
                value = self._text(value)
            return _hashed(repr(value).encode(errors="backslashreplace"))
        if id(value) not in self._seen:
            self._seen[id(value)] = value, b"itself"
            self._seen[id(value)] = value, self._combined(self._parts(value))
        return self._seen[id(value)][1]

    def _combined(self, parts: Iterable[Any]) -> bytes:
        """Return one digest of several values, in order."""
        return _hashed(b"".join([self._digest(part) for part in parts]))

    def _text(self, text: str) -> str:
        """Record a string, which may name globals, and strip the study's folder from it."""
        if not self._in_library and len(text) <= strings.LONGEST:
            self.reach.texts.add(text)
        # A study that moves to another folder, with its data, is the same study.
        return text.removeprefix(self._folder) if self._folder else text

    def _parts(self, value: Any) -> Iterator[Any]:
        """Yield the parts whose digests make up a value's.

        Our own tags among them are bytes, so that they are not taken for the names of globals.
        """
        kind = type(value)
        if kind in (list, tuple):
            yield kind.__name__.encode()
            if len(value) > _MOST_TEXTS and _PLAIN.issuperset(map(type, value)):
                yield ascii(value).encode()
            else:
                yield from value
        elif kind in (dict, types.MappingProxyType):
            yield from self._mapping(value)
        elif kind in (set, frozenset):
            yield from (b"set", *sorted(map(self._digest, value)))
        elif states.is_plain_array(value):
            yield from self._array(value)
        elif isinstance(value, os.PathLike) and kind.__module__.startswith("pathlib"):
            yield from (b"path", os.path.join(value, ""))
        elif isinstance(value, types.ModuleType):
            yield from self._module(value)
        elif isinstance(value, types.CodeType):
            text, constants = instructions(value)
            yield from (ascii(text).encode(), *constants)
        elif isinstance(value, types.MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, type | types.FunctionType):
            yield from self._definition(value)
        else:
            yield from self._instance(value)

    def _mapping(self, value: Any) -> Iterator[Any]:
        """Yield a dict's items: as ordered for numeric keys, and else sorted by the keys' digests.

        The order of a user's string keys is recorded separately, in `orders`.
        """
        yield b"dict"
        if all(isinstance(key, int | float) for key in value):
            yield list(value.items())
            return
        # The order of such keys may come from a set, and so from the process's hash seed.
        if len(value) > 1 and not self._in_library and all(isinstance(x, str) for x in value):
            self.orders.append(tuple(value))
        for key in sorted(value, key=self._digest):
            yield from (key, value[key])

    def _array(self, value: Any) -> Iterator[Any]:
        """Yield an array's type and shape, and its contents."""
        yield f"{type(value).__name__} {value.dtype!a} {value.shape}".encode()
        if value.dtype.hasobject or value.dtype.kind in "TU":
            yield value.ravel().tolist()
            return
        if id(value) not in self._arrays:
            self._arrays[id(value)] = value, states.array_bytes(value)
        yield self._arrays[id(value)][1]

    def _module(self, module: types.ModuleType) -> Iterator[Any]:
        """Yield a module's name and, if it is the user's, all its globals."""
        yield module.__name__.encode()
        if is_library(vars(module)):
            self.reach.note_library(module.__name__)
        else:
            yield from self._variables(self.reach.whole(vars(module)))

    def _definition(self, value: Any) -> Iterator[Any]:
        """Yield a library's function or class by name, and a user's by its code."""
        is_local = "<" in value.__qualname__
        is_named = not is_local and not hasattr(value, "__wrapped__")
        if names_a_library(value.__module__):
            self.reach.note_library(value.__module__, value)
            if is_named or _is_exported(value):
                yield f"{value.__module__.partition('.')[0]} {value.__qualname__}".encode()
                return
        if not isinstance(value, type):
            yield from self._function(value)
        elif is_local:
            yield from self._class(value)
        else:
            self._classes.append(value)
            yield value.__qualname__.encode()

    def _class(self, value: type) -> Iterator[Any]:
        """Yield a class's name, bases and members."""
        if _is_exported(value) and not names_a_library(value.__module__):
            self.reach.note(vars(sys.modules[value.__module__]), [value.__name__])
        yield from (value.__name__.encode(), type(value), value.__bases__)
        members = vars(value)
        yield from self._variables((k, members[k]) for k in sorted(members.keys() - _NOT_BEHAVIOUR))

    def _function(self, function: Any) -> Iterator[Any]:
        """Yield a function's code, defaults and attributes, and the variables it uses."""
        if (table := states.dispatch_table(function)) is not None:
            yield dict(table)
            return
        file = function.__globals__.get("__file__")
        if self._folder is None and file and not is_library(function.__globals__):
            self._folder = os.path.join(os.path.dirname(os.path.abspath(file)), "")
        # The user's code may sit inside a library's object, as in a `Model`.
        outer, self._in_library = self._in_library, int(is_library(function.__globals__))
        yield from (function.__code__, function.__defaults__)
        yield from self._variables(sorted((function.__kwdefaults__ or {}).items()))
        yield from self._variables(sorted(vars(function).items()))
        yield from self._variables(self.reach.of_function(function))
        self._in_library = outer

    def _variables(self, pairs: Iterable[tuple[str, Any]]) -> Iterator[bytes]:
        """Yield a digest of each name and value, and record it for messages."""
        for name, value in pairs:
            digest = self._digest(value)
            if not isinstance(value, type | types.FunctionType):
                self.values[name] = self.values.get(name, b"") + digest
            yield name.encode() + digest

    def _instance(self, value: Any) -> Iterator[Any]:
        """Yield an object's class and its state."""
        home = str(type(value).__module__)
        yield type(value)
        if isinstance(value, Foreign):
            digest, versions = value.identity()
            self.reach.versions |= versions
            yield digest.encode()
            return
        if home.startswith(("builtins", "_cython_")) and hasattr(value, "__module__"):
            self.reach.note_library(value.__module__ or "builtins")  # a compiled function
        # A finished fit has no more use for the globals that its strings name.
        is_opaque = home.startswith(("statsmodels", "patsy", "scipy", "sklearn"))
        self._in_library += is_opaque
        yield from states.parts(value)
        self._in_library -= is_opaque


def _hashed(data: bytes) -> bytes:
    return hashlib.blake2b(data, digest_size=16).digest()


def _is_exported(value: Any) -> bool:
    """Tell whether a function or a class is a global of its module, under its own name."""
    namespace = getattr(sys.modules.get(value.__module__), "__dict__", {})
    return namespace.get(value.__name__) is value
