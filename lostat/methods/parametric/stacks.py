"""Data sets in bulk, and a model's functions applied to them.

A stack hides the difference between plain and vectorized models. A data set on which a function
raises gives NaN, so one failed fit does not cost the others.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from lostat.core.arguments import FloatArray

# A function that raises on each of this many data sets in a row is broken, not unlucky.
_BROKEN_AFTER = 50


@dataclass(frozen=True)
class Stack:
    """`size` data sets: one stacked array if `vectorized`, and otherwise an iterable of them.

    `theta` is where they were simulated. It is None for the observed data, whose errors are raised.
    """

    data: Any
    size: int
    vectorized: bool
    theta: FloatArray | None = None
    errors: list[Exception] = field(default_factory=list)

    @classmethod
    def of_one(cls, data: Any, vectorized: bool) -> Self:
        """Return a stack that holds one data set."""
        if not vectorized:
            return cls([data], 1, False)
        if isinstance(data, Mapping):
            return cls({key: np.asarray(part)[None] for key, part in data.items()}, 1, True)
        if isinstance(data, tuple):
            return cls((*data[:-1], np.asarray(data[-1])[None]), 1, True)
        return cls(np.asarray(data)[None], 1, True)

    def kept(self) -> Self:
        """Return a stack that can be read twice; a non-vectorized one may be a generator."""
        return self if self.vectorized else replace(self, data=list(self.data))

    def members(self) -> Iterator[Any]:
        """Return the data sets, one by one."""
        return map(self._part, range(self.size)) if self.vectorized else iter(self.data)

    def _part(self, index: int | slice) -> Any:
        """Return one data set of a vectorized stack, or a slice of them."""
        data = self.data
        if isinstance(data, Mapping):
            return {key: part[index] for key, part in data.items()}
        return (*data[:-1], data[-1][index]) if isinstance(data, tuple) else data[index]

    def apply(
        self, function: Callable[[Any], Any], read: Callable[[Any], FloatArray]
    ) -> FloatArray:
        """Return the function's answers, which `read` turns into an array with a row for each."""
        if self.vectorized:
            try:
                answers = function(self.data)
            except Exception as error:
                if self.theta is None:
                    raise
                return self._in_halves(function, read, error)
            return read(answers)
        if self.theta is None:
            return read([*map(function, self.data)])
        found: dict[int, Any] = {}
        for index, data in enumerate(self.data):
            try:
                answer = function(data)
            except Exception as error:
                self._count(error, any_worked=bool(found))
                continue
            # A bare None or NaN stands for a whole failed fit.
            if answer is not None and not (isinstance(answer, float) and answer != answer):
                found[index] = answer
        return self._with_gaps(list(found), read([*found.values()]) if found else None)

    def _in_halves(
        self, function: Callable[[Any], Any], read: Callable[[Any], FloatArray], error: Exception
    ) -> FloatArray:
        """Apply a vectorized function that has raised, halving the stack to isolate failures."""
        rows: list[int] = []
        parts: list[FloatArray] = []
        middle, before = self.size // 2, len(self.errors)
        pending = [(middle, self.size), (0, middle)] if middle else [(0, 1)]
        while pending:
            start, stop = pending.pop()
            try:
                answers = function(self._part(slice(start, stop)))
            except Exception as own:
                middle = (start + stop) // 2
                if middle > start:
                    pending += [(middle, stop), (start, middle)]
                else:
                    self._count(own, any_worked=bool(rows))
                continue
            rows.extend(range(start, stop))
            parts.append(np.atleast_1d(read(answers)))
        if len(self.errors) == before:  # no data set is to blame, so the function is
            raise error
        return self._with_gaps(rows, np.concatenate(parts) if parts else None)

    def _count(self, error: Exception, *, any_worked: bool) -> None:
        """Record an error, and raise the first if the function has failed on every data set."""
        if isinstance(error, MemoryError):
            raise error
        self.errors.append(error.with_traceback(None) if self.errors else error)
        if not any_worked and len(self.errors) >= _BROKEN_AFTER:
            raise self.errors[0] from None

    def _with_gaps(self, rows: list[int], values: FloatArray | None) -> FloatArray:
        """Return `values` at these rows of a full array, with NaN in the others."""
        if values is None:
            return np.full(self.size, np.nan)
        if len(rows) == self.size:
            return values
        filled = np.full((self.size, *values.shape[1:]), np.nan)
        filled[rows] = values
        return filled


def drawn_parts(data: Any) -> list[Any]:
    """Return what has an axis of data sets in a stack: a tuple's last item, or a dict's values."""
    if isinstance(data, Mapping):
        return list(data.values())
    return [data[-1] if isinstance(data, tuple) else data]


class NamedTheta(np.ndarray):
    """A theta, or a stack of them, that can also be indexed by a parameter's name."""

    labels: tuple[Any, ...] = ()

    @classmethod
    def of(cls, theta: FloatArray, labels: tuple[Any, ...]) -> Self:
        named = theta.view(cls)
        named.labels = labels
        return named

    def __getitem__(self, key: Any) -> Any:
        plain = self.view(np.ndarray)
        if not isinstance(key, str):
            return plain[key]
        if key not in self.labels:
            raise KeyError(f"no parameter is named {key!r}; fit gives {list(self.labels)}")
        return plain.T[self.labels.index(key)]

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        plain = array.view(np.ndarray)
        return plain[()] if return_scalar else plain


def labels_of(answer: Any, vectorized: bool) -> tuple[Any, ...] | None:
    """Return the keys of a fit that is a dict or a Series, or for a stack a dict or a DataFrame."""
    if isinstance(answer, Mapping):
        return tuple(answer)
    # A vectorized fit's Series has a value for each data set, not for each parameter.
    if hasattr(answer, "keys") and np.ndim(answer) == 1 + vectorized:
        return tuple(answer.keys())
    return None


def by_label(answer: Any, labels: Sequence[Any]) -> list[Any]:
    """Return a labelled fit's values in the order of the observed fit. An absent one is NaN."""
    return [answer.get(label, np.nan) for label in labels] if hasattr(answer, "get") else answer


def to_floats(name: str, values: Any) -> FloatArray:
    """Convert what the function called `name` has returned."""
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must return numbers, as many each time ({error})") from None
