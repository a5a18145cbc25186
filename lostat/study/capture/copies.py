"""Pickling users' code by value, so that the copy finds its globals as the original does.

Each of the user's modules becomes a new module, which holds only what is reached. The copied
functions have that module's globals as theirs, so formulas, `query` and `globals()` see them.
"""

import copyreg
import functools
import importlib.util
import io
import marshal
import os
import pickle
import random
import signal
import sys
import threading
import types
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

import cloudpickle
import numpy as np

from lostat.study.capture import states
from lostat.study.capture.bulk import Bulk
from lostat.study.capture.origins import BUILT_IN_STUDIES, is_library, names_a_library
from lostat.study.capture.reach import Namespace, Reach

USERS_FILE = "lostat_user_file"  # the name of a loaded file, whose own might be a library's
_CACHED_FUNCTION = type(functools.cache(abs))
_lock = threading.RLock()
_installed: list[Mapping[str, types.ModuleType]] = []
_displaced: dict[str, types.ModuleType | None] = {}


def dumps(value: Any, reach: Reach, words: Collection[str]) -> tuple[bytes, Bulk]:
    """Pickle a value, with the globals that it uses. `words` are the names in all its strings."""
    with _lock:
        try:
            return _dumps(value, reach, words, tolerant=False)
        except Exception:  # a global that only may be needed, such as an open file, can stay
            return _dumps(value, reach, words, tolerant=True)


def _dumps(
    value: Any, reach: Reach, words: Collection[str], *, tolerant: bool
) -> tuple[bytes, Bulk]:
    """Pickle the value, and then the contents of its modules.

    If `tolerant`, globals that cannot be pickled are left out.
    """
    buffer, bulk = io.BytesIO(), Bulk()
    with _Pickler(buffer, words, bulk) as pickler:
        pickler.dump(value)
        contents = []
        for key, namespace in reach.namespaces.items():
            if not _is_copied(namespace):
                continue
            names = sorted(reach.names[key])
            if tolerant:
                names = [name for name in names if _can_pickle(namespace[name])]
            contents.append((pickler.shell(namespace), {x: namespace[x] for x in names}))
        pickler.dump(contents)
        pickler.dump(([s for s in pickler.shells.values() if s.is_importable], pickler.generators))
    bulk.spill()
    return buffer.getvalue(), bulk


def _can_pickle(value: Any) -> bool:
    try:
        with _Pickler(io.BytesIO(), (), Bulk()) as pickler:
            pickler.dump(value)
    except Exception:
        return False
    return True


def loads(payload: bytes, bulk: Bulk) -> tuple[Any, dict[str, types.ModuleType], list[Any]]:
    """Return the value, the copied modules by name, and the random generators that it holds."""
    unpickler = pickle.Unpickler(io.BytesIO(payload), buffers=bulk.copies())
    value = unpickler.load()
    for module, contents in unpickler.load():
        vars(module).update(contents)
    importable, generators = unpickler.load()
    modules = {module.__name__: module for module in importable}
    if USERS_FILE in modules:
        # As in a script, multiprocessing then finds its functions, and joblib copies them.
        modules["__main__"] = modules[USERS_FILE]
        for member in vars(modules[USERS_FILE]).values():
            if isinstance(member, type | types.FunctionType) and member.__module__ == USERS_FILE:
                member.__module__ = "__main__"
    return value, modules, generators


@contextmanager
def installed(modules: Mapping[str, types.ModuleType]) -> Iterator[None]:
    """Let imports find these copies for a while, in place of the modules of their names."""
    with _lock:
        _installed.append(modules)
        _install()
    try:
        yield
    finally:
        with _lock:
            _installed.remove(modules)
            _install()


def _install() -> None:
    """Make `sys.modules` hold the copies that are in use, and restore the modules of the rest."""
    wanted = {name: module for modules in _installed for name, module in modules.items()}
    for name in _displaced.keys() - wanted.keys():
        if (original := _displaced.pop(name)) is None:
            sys.modules.pop(name, None)
        else:
            sys.modules[name] = original
    for name, module in wanted.items():
        _displaced.setdefault(name, sys.modules.get(name))
        sys.modules[name] = module


def _end_on_sigterm() -> None:
    """Restore the default action of SIGTERM in a forked child.

    A pool ends its forked children by SIGTERM, which the driver's handlers would outlive.
    """
    if _installed:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_end_on_sigterm)


def _is_copied(namespace: Namespace) -> bool:
    """Tell whether a module is the user's, and so is sent by value and not imported."""
    name = str(namespace.get("__name__"))
    return not is_library(namespace) and not name.startswith(BUILT_IN_STUDIES)


class _Shell:
    """Becomes an empty module when it is unpickled."""

    def __init__(self, namespace: Namespace) -> None:
        self.namespace = namespace
        name = namespace.get("__name__")
        module = sys.modules.get(name or "")
        self.is_importable = name == USERS_FILE or getattr(module, "__dict__", None) is namespace

    def __reduce__(self) -> tuple[Any, ...]:
        namespace = self.namespace
        kept: dict[str, Any] = {
            x: namespace[x] for x in ("__name__", "__file__", "__package__") if x in namespace
        }
        if "__path__" in namespace:
            kept["__path__"] = list(namespace["__path__"])
        can_load_again = namespace.get("__spec__") and kept["__name__"] != "__main__"
        return _empty_module, (kept, sorted(namespace) if can_load_again else [])


class _Globals:
    """Becomes a module's globals when it is unpickled."""

    def __init__(self, shell: _Shell) -> None:
        self.shell = shell

    def __reduce__(self) -> tuple[Any, ...]:
        return vars, (self.shell,)


class _Copy(types.ModuleType):
    """A module copied by value. An attribute that was not copied is loaded from its file."""

    __slots__ = ("left_behind", "loaded")

    def __getattr__(self, name: str) -> Any:
        file = vars(self).get("__file__") or ""
        if name[:2] == "__" or name not in self.left_behind or not os.path.isfile(file):
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        if self.loaded is None:
            spec: Any = importlib.util.spec_from_file_location(self.__name__, file)
            self.loaded: Any = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(self.loaded)
        return getattr(self.loaded, name)


def _empty_module(attributes: dict[str, Any], names: list[str]) -> types.ModuleType:
    """Return a new `_Copy` with these attributes, which may load `names` from its file."""
    module = _Copy(attributes.get("__name__", "lostat_namespace"))
    module.left_behind, module.loaded = frozenset(names), None  # type: ignore[attr-defined]
    vars(module).update(attributes)
    return module


class _Pickler(cloudpickle.Pickler):
    """A cloudpickle pickler that sends the user's modules by value."""

    def __init__(self, file: io.BytesIO, words: Collection[str], bulk: Bulk) -> None:
        super().__init__(file, buffer_callback=bulk.is_small)
        self.words = words
        self.generators: list[Any] = []
        self.shells: dict[int, _Shell] = {}
        self._registered: list[types.ModuleType] = []

    def __enter__(self) -> "_Pickler":
        return self

    def __exit__(self, *exception: object) -> None:
        for module in self._registered:
            cloudpickle.unregister_pickle_by_value(module)

    def shell(self, namespace: Namespace) -> _Shell:
        """Return the placeholder that becomes the copy of a module."""
        if id(namespace) not in self.shells:
            shell = self.shells[id(namespace)] = _Shell(namespace)
            self.globals_ref[id(namespace)] = _Globals(shell)  # what cloudpickle gives functions
        return self.shells[id(namespace)]

    def reducer_override(self, value: Any) -> Any:
        """Say how to pickle code, modules, generators and other special values."""
        if isinstance(value, types.CodeType):  # cloudpickle drops the file that tracebacks show
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, types.ModuleType):
            return self._module(value)
        if isinstance(value, type | types.FunctionType):
            return self._definition(value)
        if isinstance(value, states.GENERATORS):
            # SciPy's frozen laws hold NumPy's global generator. Copies of it would all draw alike.
            is_pythons = isinstance(value, random.Random)
            if value is _global_generator(is_pythons):
                return _global_generator, (is_pythons,)
            self.generators.append(value)
        elif value is os.environ:
            return getattr, (os, "environ")
        elif isinstance(value, _CACHED_FUNCTION) and not self._is_found_by_name(value):
            return _cached, (value.__wrapped__, value.cache_parameters())
        elif isinstance(value, functools.singledispatchmethod):
            return _dispatching_method, (value.func, value.dispatcher)
        elif states.is_formula_state(value):
            blank = copyreg.__newobj__  # type: ignore[attr-defined]
            return blank, (type(value),), vars(value), None, None, _set_attributes
        return NotImplemented

    def _is_found_by_name(self, value: Any) -> bool:
        """Tell whether a worker can import a function or a class."""
        home = value.__module__
        is_installed = names_a_library(home) or home.startswith(BUILT_IN_STUDIES)
        return is_installed and "<" not in value.__qualname__

    def _module(self, module: types.ModuleType) -> Any:
        """Pickle a user's module as its copy, and a library as an import."""
        if _is_copied(vars(module)):
            return _same, (self.shell(vars(module)),)
        if sys.modules.get(module.__name__) is not module:
            return NotImplemented
        return _imported, (module.__name__, list(_submodules(module, self.words)))

    def _definition(self, value: Any) -> Any:
        """Pickle a function or a class, by value if it is the user's."""
        is_function = isinstance(value, types.FunctionType)
        home: Any = sys.modules.get(value.__module__)
        is_users = home is not None and _is_copied(getattr(home, "__dict__", {}))
        if is_users and home.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(home)
            self._registered.append(home)
        elif not is_function and str(getattr(home, "__file__", "")).endswith((".so", ".pyd")):
            return NotImplemented  # a compiled class, which may be in a package of the user's
        if is_function and _is_copied(value.__globals__):
            self.shell(value.__globals__)
        table = states.dispatch_table(value) if is_function else None
        if table is not None and not self._is_found_by_name(value):
            return functools.singledispatch, (_same,), (value.__wrapped__, dict(table)), *_REGISTER
        reduced = super().reducer_override(value)
        if not is_function and reduced is not NotImplemented and len(reduced) > 2:
            # Given its tracking id, cloudpickle would write the copy's methods over the original's.
            make, (*arguments, _, extra), *rest = reduced
            return make, (*arguments, None, extra), *rest
        return reduced


def _submodules(module: types.ModuleType, words: Collection[str]) -> Iterator[str]:
    """Yield the submodules that strings may name, as in "scipy.special.expit(x)"."""
    for name, inner in list(vars(module).items()):
        is_inner = isinstance(inner, types.ModuleType) and name in words
        if is_inner and inner.__name__ == f"{module.__name__}.{name}":
            yield inner.__name__
            yield from _submodules(inner, words)


def _imported(name: str, submodules: list[str]) -> types.ModuleType:
    """Import a module and these submodules of it, and return the module."""
    for submodule in submodules:
        with suppress(ImportError):
            import_module(submodule)
    return import_module(name)


def _same(value: Any) -> Any:
    return value


def _set_attributes(value: Any, attributes: dict[str, Any]) -> None:
    vars(value).update(attributes)


def _global_generator(is_pythons: bool) -> Any:
    """Return this process's global random generator: Python's, or else NumPy's."""
    return (random.random if is_pythons else np.random.get_state).__self__  # type: ignore[union-attr]


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    """Wrap a function in an empty `lru_cache` like its original's."""
    return functools.lru_cache(**parameters)(function)


def _register(dispatcher: Any, state: tuple[Any, dict[type, Any]]) -> None:
    """Give a new `singledispatch` function the implementations of its original."""
    first, table = state
    functools.update_wrapper(dispatcher, first)
    for kind, function in table.items():
        dispatcher.register(kind, function)


_REGISTER = (None, None, _register)  # the end of a reduce tuple that sets its own state


def _dispatching_method(function: Any, dispatcher: Any) -> Any:
    """Rebuild a `singledispatchmethod`."""
    method = functools.singledispatchmethod(function)
    method.dispatcher = dispatcher
    return method
