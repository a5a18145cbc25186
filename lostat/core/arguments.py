"""Checks of the arguments that the families share, so that each has one meaning and one error."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

FloatArray: TypeAlias = NDArray[np.float64]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None

ALTERNATIVES = ("two-sided", "less", "greater")

_stream: ContextVar[Callable[[], np.random.Generator] | None] = ContextVar("stream", default=None)


def random_generator(rng: Seed) -> np.random.Generator:
    """Return the NumPy generator for a user's `rng`: a generator, a seed or None.

    None stands for the stream that `default_stream` has set, and otherwise for fresh entropy.
    """
    if isinstance(rng, np.random.Generator):
        return rng
    if rng is None and (stream := _stream.get()) is not None:
        return stream()
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"rng must be a whole number that is not negative, or a numpy.random.Generator; "
            f"got {rng!r}"
        ) from None


@contextmanager
def default_stream(stream: Callable[[], np.random.Generator]) -> Iterator[None]:
    """Let `stream()` serve each method that this thread calls with no `rng`, within the block."""
    token = _stream.set(stream)
    try:
        yield
    finally:
        _stream.reset(token)


def check_confidence_level(value: Any) -> float:
    """Return the level as a float strictly between 0 and 1."""
    if not isinstance(value, (float, Real)) or not 0 < float(value) < 1:  # float is quicker
        raise ValueError(f"confidence_level must be between 0 and 1, such as 0.95; got {value!r}")
    return float(value)


def check_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def check_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return a whole number of at least `minimum`. A float such as 1e4 is accepted."""
    whole = isinstance(value, (int, Integral)) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < minimum:
        raise ValueError(f"{name} must be a whole number, at least {minimum}; got {value!r}")
    return int(value)


def check_positive(name: str, value: Any) -> float:
    """Return a finite number above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive number; got {value!r}")
    return float(value)


def finite_array(name: str, values: ArrayLike, *, ndim: int | Collection[int] = 1) -> FloatArray:
    """Convert a list, an array or a pandas object to float64, refusing NaN and infinity."""
    if type(values) is not np.ndarray and np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values; drop them first")
    try:
        array = np.asarray(values)
        if array.dtype.kind == "c":
            raise TypeError("complex values")
        array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers only ({error})") from None
    allowed = (ndim,) if isinstance(ndim, int) else tuple(ndim)
    if array.ndim not in allowed:
        wanted = " or ".join(map(str, allowed))
        raise ValueError(f"{name} must have {wanted} dimension(s); got shape {array.shape}")
    if array.size == 0:
        raise ValueError(f"{name} is empty")
    finite = np.isfinite(array)
    if np.count_nonzero(finite) < array.size:  # quicker than `all`
        index = np.unravel_index(np.argmin(finite), array.shape)
        place = f"{name}[{', '.join(map(str, index))}]" if index else name
        raise ValueError(f"{place} is {array[index]}; remove or replace NaN and infinite values")
    return array


def check_point(name: str, point: ArrayLike, size: int) -> FloatArray:
    """Return a vector of `size` finite numbers."""
    if size == 1 and isinstance(point, float | int) and -np.inf < point < np.inf:
        return np.array([point], np.float64)  # the usual case, where the checks cost a tenth
    vector = finite_array(name, point, ndim=(0, 1)).reshape(-1)
    if len(vector) != size:
        raise ValueError(f"{name} must hold {size} number(s); got {len(vector)}")
    return vector
