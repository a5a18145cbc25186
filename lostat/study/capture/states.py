"""The parts of an object that decide what it does, without the caches that its use fills."""

import enum
import functools
import hashlib
import logging
import os
import random
from collections.abc import Iterator
from typing import Any

import numpy as np

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_CACHES = frozenset({"_cache", "_ufunc", "_has_sorted_indices", "_has_canonical_format"})


def is_plain_array(value: Any) -> bool:
    """Tell whether a value is a NumPy array or scalar with no mask."""
    return isinstance(value, np.ndarray | np.generic) and not hasattr(value, "mask")


def array_bytes(value: Any) -> bytes:
    """Return a digest of the numbers in an array, without a copy where that can be avoided."""
    flat = np.ascontiguousarray(value).reshape(-1)
    return hashlib.sha256(flat.view(np.uint8).data if flat.nbytes else b"").digest()


def dispatch_table(function: Any) -> Any:
    """Return the functions, by type, behind one that `functools.singledispatch` made."""
    is_dispatcher = function.__globals__ is vars(functools) and "registry" in vars(function)
    return function.registry if is_dispatcher else None


def is_formula_state(value: Any) -> bool:
    """Tell whether an object holds a parsed formula, which its own pickling drops or refuses.

    statsmodels parses the formula again when it is unpickled, without the user's functions.
    """
    homes = ("patsy.", "statsmodels.base.data")
    is_instance = not isinstance(value, type | tuple | dict) and hasattr(value, "__dict__")
    return is_instance and str(type(value).__module__).startswith(homes)


def parts(value: Any) -> Iterator[Any]:
    """Yield the parts of an object's state that go into its fingerprint, apart from its class."""
    kind = type(value)
    home = str(kind.__module__)
    if isinstance(value, (*GENERATORS, logging.Logger)) or value is os.environ:
        return  # their state is no part of a study; drawing from a generator is refused
    if isinstance(value, enum.Enum):
        yield from (value.name, value.value)
    elif isinstance(value, staticmethod | classmethod):
        yield value.__func__
    elif isinstance(value, property):
        yield from (value.fget, value.fset)
    elif isinstance(value, functools.cached_property):
        yield value.func
    elif isinstance(value, functools.singledispatchmethod):
        yield value.dispatcher
    elif kind is functools.partial:  # its pickled state changes once anything looks at it
        yield from (value.func, value.args, sorted(value.keywords.items()))
    elif home.startswith("scipy.stats") and hasattr(value, "kwds"):  # a frozen law
        yield from (value.dist, value.args, value.kwds)
    elif home.startswith("scipy.stats") and hasattr(value, "_updated_ctor_param"):
        yield {k: v for k, v in value._updated_ctor_param().items() if k != "seed"}  # noqa: SLF001
    elif (read := _READERS.get(home.partition(".")[0])) and (found := read(value)) is not None:
        yield from found
    elif home.startswith(("numba", "functools")) and (inner := _wrapped(value)):
        yield from (inner, getattr(value, "targetoptions", {}).get("fastmath"))
    elif is_formula_state(value):
        yield _attributes(value, vars(value))
    else:
        yield from _pickled_parts(value)


def _pandas_parts(value: Any) -> list[Any] | None:
    """Return the values and labels of a pandas object, or None for another kind."""
    import pandas as pd

    if isinstance(value, pd.DataFrame):
        return [value.columns, value.index, value.attrs, *(x.array for _, x in value.items())]
    if isinstance(value, pd.Series):
        return [value.name, value.index, value.attrs, value.array]
    if isinstance(value, pd.MultiIndex):
        return [value.get_level_values(level) for level in range(value.nlevels)]
    if isinstance(value, pd.Index):
        return [value.name, getattr(value, "freqstr", None), value.array]
    if isinstance(value, pd.Categorical):
        return [value.categories, value.ordered, value.codes]
    if isinstance(value, pd.api.extensions.ExtensionArray):
        missing = np.asarray(value.isna())
        return [str(value.dtype), missing, np.asarray(value[~missing] if missing.any() else value)]
    return None


def _statsmodels_parts(value: Any) -> list[Any] | None:
    """Return the lasting attributes of a statsmodels fit or model, or else None.

    A fit and its model gain attributes as they are read, summarized or fitted again.
    """
    from statsmodels.base.model import Model, Results
    from statsmodels.base.wrapper import ResultsWrapper

    if isinstance(value, ResultsWrapper):
        return [vars(value)["_results"]]
    if isinstance(value, Results):
        names = ["model", "params", "cov_type", "use_t", "normalized_cov_params"]
        return [vars(value).get(name) for name in (*names, "cov_params_default", "cov_re")]
    if isinstance(value, Model):
        names = ["endog", "exog", "groups", "formula", "data", *vars(value).get("_init_keys", ())]
        return [vars(value).get(name) for name in names]
    return None


_READERS = {"pandas": _pandas_parts, "statsmodels": _statsmodels_parts}


def _wrapped(value: Any) -> Any:
    """Return the Python function behind a compiled or decorated one, if any."""
    inner = getattr(value, "_dispatcher", value)
    return getattr(inner, "py_func", None) or getattr(value, "__wrapped__", None)


def _pickled_parts(value: Any) -> Iterator[Any]:
    """Yield what pickling would store of an object."""
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # a lock or a file: only its type can be told
        yield getattr(value, "__name__", None)
        return
    if isinstance(reduced, str):
        yield from (str(getattr(value, "__module__", "")).partition(".")[0], reduced)
        return
    for index, part in enumerate(reduced[:5]):
        if index == 2 and type(part) is dict:
            part = _attributes(value, part)
        yield list(part) if index > 2 and part is not None else part


def _attributes(value: Any, state: dict[Any, Any]) -> list[tuple[Any, Any]]:
    """Return an object's attributes in order of name, without its caches."""
    homes = ("statsmodels", "numpy", "patsy", "scipy.sparse")
    from_library = str(type(value).__module__).startswith(homes)
    return [
        (name, state[name])
        for name in sorted(state, key=str)
        if not (from_library and name in _CACHES)
        and not isinstance(getattr(type(value), str(name), None), functools.cached_property)
    ]
