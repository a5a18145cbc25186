"""Digests of code and of the values that it captures. Comments and layout leave them alone."""

import dis
import functools
import hashlib
import importlib.util
import logging
import site
import sys
import sysconfig
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, type(Ellipsis))
_NOT_BEHAVIOUR = frozenset(
    ["__dict__", "__doc__", "__module__", "__weakref__", "__firstlineno__", "_abc_impl"]
) | {"__annotations__", "__dataclass_fields__", "__dataclass_params__", "__slotnames__"}
_SKIPPED_OPERATIONS = frozenset({"NOP", "EXTENDED_ARG"})


@functools.cache
def _installed_in() -> tuple[Path, ...]:
    paths = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    return tuple(Path(path).resolve() for path in paths)


def is_users_file(file: str | None) -> bool:
    """Tell whether a module's file is Python source that no package manager put there."""
    if not file or not file.endswith(".py"):
        return False
    path = Path(file).resolve()
    return "site-packages" not in path.parts and not any(map(path.is_relative_to, _installed_in()))


def _is_library(name: str | None) -> bool:
    """Tell whether a module's version stands for its code."""
    if name is None or name == "__main__" or name.startswith("lostat.flows.studies."):
        return False
    if name.partition(".")[0] == "lostat":
        return True
    module = sys.modules.get(name)
    if module is None or getattr(module, "__spec__", None) is None:
        return name == "builtins"
    return not is_users_file(getattr(module, "__file__", None))


class Fingerprinter:
    """Takes digests, and notes the modules that it meets on the way."""

    def __init__(self) -> None:
        self.own_modules: set[str] = set()
        self.imported_late: set[str] = set()  # the user's modules that functions import inside
        self.libraries: set[str] = set()
        self._seen: dict[int, tuple[Any, bytes]] = {}

    def __call__(self, value: Any) -> str:
        self._seen = {}
        return self._digest(value).hex()

    def _digest(self, value: Any) -> bytes:
        if type(value) in _PLAIN:
            return hashlib.blake2b(repr(value).encode(), digest_size=16).digest()
        if id(value) not in self._seen:
            self._seen[id(value)] = value, b"itself"
            total = hashlib.blake2b(digest_size=16)
            for part in self._parts(value):
                total.update(self._digest(part))
            self._seen[id(value)] = value, total.digest()
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Iterator[Any]:
        kind = type(value)
        if kind in (list, tuple):
            yield from (kind.__name__, *value)
        elif kind in (dict, types.MappingProxyType):
            yield from ("dict", *value.items())
        elif kind in (set, frozenset):
            yield from ("set", *sorted(map(self._digest, value)))
        elif isinstance(value, np.ndarray | np.generic) and not hasattr(value, "mask"):
            yield from (str(value.dtype), value.shape)
            plain = value.dtype.hasobject or value.dtype.kind == "T"
            yield value.tolist() if plain else hashlib.blake2b(value.tobytes()).digest()
        elif isinstance(value, np.random.Generator | np.random.RandomState):
            yield "generator"  # its state is no part of the study; drawing from it is refused
        elif isinstance(value, types.ModuleType):
            yield value.__name__
            if not self._note_module(value.__name__):
                yield from sorted((k, v) for k, v in vars(value).items() if k[:2] != "__")
        elif isinstance(value, types.CodeType):
            yield from _instructions(value)
        elif isinstance(value, types.MethodType):
            yield from (value.__func__, value.__self__)
        elif isinstance(value, type | types.FunctionType):
            named = "<" not in value.__qualname__ and not getattr(value, "__wrapped__", None)
            if self._note_module(value.__module__) and (named or _is_exported(value)):
                yield from (value.__module__.partition(".")[0], value.__qualname__)
            else:
                yield from self._class(value) if isinstance(value, type) else self._function(value)
        else:
            yield from self._instance(value)

    def _note_module(self, name: str | None) -> bool:
        library = _is_library(name)
        if name and library:
            self.libraries.add(name.partition(".")[0])
        elif name and not name.startswith("lostat."):
            self.own_modules.add(name)
        return library

    def _class(self, value: type) -> Iterator[Any]:
        yield value.__bases__
        yield from sorted((k, v) for k, v in vars(value).items() if k not in _NOT_BEHAVIOUR)

    def _function(self, function: Any) -> Iterator[Any]:
        code = function.__code__
        yield from (code, function.__defaults__, function.__kwdefaults__)
        operations = [op for inner in _nested(code) for op in dis.get_instructions(inner)]
        names = {name for inner in _nested(code) for name in inner.co_names}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            try:
                yield name, self._used_of(cell.cell_contents, names)
            except ValueError:  # the enclosing function has not assigned it
                yield name
        if _is_library(function.__globals__.get("__name__")):
            return
        loaded = {op.argval for op in operations if op.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        for name in sorted(loaded & function.__globals__.keys() - {"__file__", "__name__"}):
            yield name, self._used_of(function.__globals__[name], names)
        for name in sorted({op.argval for op in operations if op.opname == "IMPORT_NAME"}):
            if (module := self._late_import(name)) is not None:
                yield name, self._used_of(module, names)

    def _used_of(self, value: Any, names: set[str], outer: tuple[Any, ...] = ()) -> Any:
        """Narrow a user's module to the attributes that a function names."""
        if not isinstance(value, types.ModuleType) or self._note_module(value.__name__):
            return value
        used = sorted(names & vars(value).keys()) if value not in outer else []
        return [(name, self._used_of(vars(value)[name], names, (*outer, value))) for name in used]

    def _late_import(self, name: str) -> types.ModuleType | None:
        top = name.partition(".")[0]
        try:
            spec = importlib.util.find_spec(top)
            if spec and top != "lostat" and is_users_file(spec.origin):
                self.imported_late |= {top, name}
                return importlib.import_module(name)
        except (ImportError, ValueError):
            return None
        if spec:
            self.libraries.add(top)
        return None

    def _instance(self, value: Any) -> Iterator[Any]:
        kind = type(value)
        yield kind
        if isinstance(value, staticmethod | classmethod):
            yield value.__func__
        elif isinstance(value, property):
            yield value.fget
        elif isinstance(value, functools.cached_property):
            yield value.func
        elif kind is functools.partial:  # its pickled state changes once anything looks at it
            yield from (value.func, value.args, value.keywords)
        elif isinstance(value, logging.Logger):
            return
        elif kind.__module__.startswith("scipy.stats") and hasattr(value, "kwds"):  # a frozen law
            yield from (value.dist, value.args, value.kwds)
        elif kind.__module__.startswith("scipy.stats") and hasattr(value, "_updated_ctor_param"):
            yield {k: v for k, v in value._updated_ctor_param().items() if k != "seed"}
        elif kind.__module__.startswith("pandas") and hasattr(value, "to_dict"):
            yield value.to_dict("split") if value.ndim == 2 else list(value.items())
        elif kind.__module__.startswith(("numba", "functools")) and _wrapped(value):
            yield _wrapped(value)
        else:
            yield from _pickled_parts(value)


def _wrapped(value: Any) -> Any:
    inner = getattr(value, "_dispatcher", value)
    return getattr(inner, "py_func", None) or getattr(value, "__wrapped__", None)


def _is_exported(value: Any) -> bool:
    return getattr(sys.modules.get(value.__module__), value.__name__, None) is value


def _pickled_parts(value: Any) -> Iterator[Any]:
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # a lock or a file: only its type can be told
        yield getattr(value, "__name__", None)
        return
    if isinstance(reduced, str):
        yield reduced
        return
    for index, part in enumerate(reduced[:5]):
        if index == 2 and type(part) is dict:
            cached = functools.cached_property
            part = {
                name: part[name]
                for name in sorted(part, key=str)
                if not isinstance(getattr(type(value), str(name), None), cached)
            }
        yield list(part) if index > 2 and part is not None else part


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _instructions(code: types.CodeType) -> Iterator[Any]:
    """Yield the bytecode without what depends on line numbers or the docstring."""
    yield code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    kept = [op for op in dis.get_instructions(code) if op.opname not in _SKIPPED_OPERATIONS]
    offsets = [op.offset for op in kept]

    def place(offset: int) -> int:
        return int(np.searchsorted(offsets, offset))

    for op in kept:
        if op.opcode in dis.hasjrel or op.opcode in dis.hasjabs:
            yield op.opname, place(op.argval)
        elif op.opcode in dis.hasconst:
            yield op.opname, code.co_consts[op.arg or 0]
        else:
            yield op.opname, op.argval if isinstance(op.argval, str | tuple) else op.arg
    for entry in getattr(dis.Bytecode(code), "exception_entries", ()):
        yield place(entry.start), place(entry.end), place(entry.target)
