"""A study as bytes that any worker can run, with the user's own modules inside."""

import functools
import io
import marshal
import pickle
import platform
import random
import sys
import threading
import types
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import cloudpickle
import numpy as np

from lostat.core.errors import UsageError
from lostat.study.definition.definition import Definition
from lostat.study.definition.fingerprints import Fingerprinter

ALWAYS_COMPARED = ("lostat", "numpy", "scipy")
_CACHED_FUNCTION = type(functools.cache(abs))
_registry_lock = threading.Lock()


@dataclass(frozen=True)
class Unpacked:
    """A study in the process that runs it, and the random generators that it captured."""

    study: Definition
    generators: list[Any]
    uses_random: bool  # Python's own module

    def generator_states(self) -> list[bytes]:
        return [
            pickle.dumps(g.bit_generator.state if isinstance(g, np.random.Generator) else g)
            for g in self.generators
        ]


@dataclass(frozen=True)
class Package:
    """A pickled study, and the versions that must match before it is unpickled."""

    payload: bytes
    versions: dict[str, str]

    def differences(self) -> list[str]:
        """Name each version in this process that is not the driver's."""
        here = versions([name for name in self.versions if name != "python"])
        return [
            f"{name} {here.get(name, 'missing')} (the driver has {version})"
            for name, version in self.versions.items()
            if here.get(name) != version
        ]

    def unpack(self, *, install_modules: bool = True) -> Unpacked:
        unpickler = pickle.Unpickler(io.BytesIO(self.payload))
        study, modules, uses_random = unpickler.load()
        if install_modules:
            sys.modules.update(modules)
        return Unpacked(study, unpickler.load(), uses_random)


def versions(libraries: Any) -> dict[str, str]:
    """Return the version of Python and of each of these libraries that has one."""
    found = {"python": ".".join(platform.python_version_tuple()[:2])}
    for name in sorted(set(libraries) - sys.stdlib_module_names):
        try:
            version = getattr(import_module(name), "__version__", None)
        except ImportError:
            continue
        if isinstance(version, str):
            found[name] = version
    return found


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.generators: list[Any] = []

    def reducer_override(self, value: Any) -> Any:
        if isinstance(
            value, types.CodeType
        ):  # cloudpickle drops the file name that tracebacks show
            return marshal.loads, (marshal.dumps(value),)
        # SciPy's frozen laws hold NumPy's global generator. Copies of it would all draw alike.
        if isinstance(value, np.random.Generator | np.random.RandomState | random.Random):
            if value is _global_generator(isinstance(value, random.Random)):
                return _global_generator, (isinstance(value, random.Random),)
            self.generators.append(value)
        # A cached function pickles by name, which a worker cannot find in the user's file.
        if isinstance(value, _CACHED_FUNCTION) and (
            value.__module__ in ("__main__", *cloudpickle.list_registry_pickle_by_value())
            or value.__module__ not in sys.modules
            or "<" in value.__qualname__
        ):
            return _cached, (value.__wrapped__, value.cache_parameters())
        return super().reducer_override(value)


def _global_generator(pythons: bool) -> Any:
    return random._inst if pythons else np.random.mtrand._rand


def _cached(function: Any, parameters: dict[str, Any]) -> Any:
    return functools.lru_cache(**parameters)(function)


def pack(study: Definition, met: Fingerprinter) -> Package:
    """Pickle a study. `met` has walked through its functions."""
    late = {name: sys.modules[name] for name in met.imported_late}
    buffer = io.BytesIO()
    with _registry_lock:
        names = (met.own_modules | late.keys()) - cloudpickle.list_registry_pickle_by_value()
        modules = [sys.modules[name] for name in names - {"__main__"} if name in sys.modules]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            pickler = _Pickler(buffer)
            pickler.dump((study, late, "random" in met.libraries))
            pickler.dump(pickler.generators)
        except Exception as error:
            raise UsageError(
                f"the study cannot be sent to workers: {error}. Make that object inside the "
                "function that uses it"
            ) from None
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
    return Package(buffer.getvalue(), versions([*ALWAYS_COMPARED, "numba", *met.libraries]))
