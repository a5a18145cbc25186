"""The stacks of a vectorized study: cutting them, and reading a method's arrays of results."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from lostat.cube.format.names import RESULT_KEYS
from lostat.cube.format.records import mixed_kinds
from lostat.study.definition import adapters
from lostat.study.definition.labels import BadResult, has_every, is_pandas, labelled, positions
from lostat.study.definition.outputs import (
    ESSENTIAL,
    HOW_TO_PAIR,
    ONE_EACH,
    OutputReader,
    are_limits,
)
from lostat.study.definition.synonyms import check_one_sided
from lostat.study.definition.values import as_array, blank_for, left_out


class UncutError(Exception):
    """A stack is of a type that cannot be cut into smaller ones."""


def cut(stack: Any, part: slice | int, size: int) -> Any:
    """Index a stack along its first axis, within any containers. Other lengths stay whole."""
    if isinstance(stack, Mapping):
        return {key: cut(item, part, size) for key, item in stack.items()}
    if isinstance(stack, list) and len(stack) == size:
        return stack[part]
    if isinstance(stack, tuple | list):
        items = [cut(item, part, size) for item in stack]
        return type(stack)(*items) if hasattr(stack, "_fields") else type(stack)(items)
    if np.isscalar(stack) or stack is None:
        return stack
    if not hasattr(stack, "shape"):
        raise UncutError
    if stack.shape[:1] != (size,):
        return stack
    return stack.iloc[part] if hasattr(stack, "iloc") else stack[part]


def check_stack(data: Any, size: int) -> None:
    """Refuse data whose first axis is plainly not the replications."""
    if isinstance(data, np.ndarray) and data.shape[:1] != (size,):
        raise BadResult(
            f"generate returned an array of shape {data.shape}, and its first axis must have the "
            f"length of size, which is {size}"
        )


class Arrayed(dict[str, np.ndarray]):
    """Each key's values by replication, then by estimand if the study has estimands."""

    def __init__(self) -> None:
        super().__init__()
        self.masked: dict[str, np.ndarray] = {}  # the replications for which a key is left out

    def doubtful(self) -> np.ndarray:
        """Mark the replications whose values might fail or warn, and so need a closer check."""

        def of_any(flags: np.ndarray) -> np.ndarray:
            return np.asarray(flags.any(axis=1) if flags.ndim > 1 else flags)

        found = np.zeros(len(next(iter(self.values()))), dtype=bool)
        for key in ESSENTIAL.intersection(self):
            found |= ~of_any(~np.isnan(self[key]))
        for key in {"pvalue", "standard_error", "volume"}.intersection(self):
            found |= of_any((self[key] < 0) | (key == "pvalue") & (self[key] > 1))
        if "low" in self:
            found |= of_any(self["low"] > self["high"])
        if "covered" in self:
            found |= of_any((self["covered"] != 0) & (self["covered"] != 1))
        return found

    def one(self, index: int) -> dict[str, Any]:
        """Return one replication's result, as a study that is not vectorized would get it."""
        return {
            key: np.ma.masked if key in self.masked and self.masked[key][index] else values[index]
            for key, values in self.items()
        }


class StackReader:
    """Reads the arrays that the methods of one cell return."""

    def __init__(self, estimands: list[str] | None, taken: Collection[str], level: float) -> None:
        self._estimands, self._taken, self._level = estimands, taken, level
        self._single = OutputReader(estimands, taken, level)

    def read(self, result: Any, size: int) -> Arrayed:
        """Return a result's arrays by key. Single replications' values are not checked yet."""
        if self._estimands and are_limits(result, self._estimands):
            result = {"low": result[0], "high": result[1]}
        if (each := self._one_for_each(result, size)) is not None:
            return self._read_each(each, size)
        found = Arrayed()
        for key, value in self._fields(result, size).items():
            self._single.check_key(key)
            if value is not None:
                found[key] = self.array(key, value, size)
                if key in ESSENTIAL and np.isnan(found[key]).any():
                    found.masked[key] = self._left_out(key, value, size)
        if not found:
            raise BadResult("the method returned no number")
        if ("low" in found) != ("high" in found):
            given, other = ("low", "high") if "low" in found else ("high", "low")
            check_one_sided(found, other)
            found[other] = np.full_like(found[given], np.inf if given == "low" else -np.inf)
        return found

    def array(self, key: str, value: Any, size: int) -> np.ndarray:
        """Return one key's values, with an axis for the replications and one for any estimands."""
        estimands, value = self._estimands, self._in_order(key, value)
        if estimands and type(value) is tuple:
            scalar = StackReader(None, self._taken, self._level)
            value = np.stack([scalar.array(key, item, size) for item in value], axis=-1)
        array = as_array(key, value).reshape(np.shape(value))
        count = len(estimands) if estimands else 1
        shape = (size, count) if estimands else (size,)
        if array.shape[:1] == (size,) and array.size == size * count:
            return array.reshape(shape)
        if array.shape[:1] == (size,) and array.size == size and key not in ONE_EACH:
            return np.broadcast_to(array.reshape(size, 1), shape)
        # One number under a key that is measured mostly comes from a forgotten `axis`.
        if array.ndim == 0 and (
            size * count == 1 or key not in RESULT_KEYS or not np.isfinite(array)
        ):
            return np.broadcast_to(array, shape)
        raise BadResult(
            f"{key} has the shape {array.shape}, and a stack of size {size} needs {shape}; reduce "
            "along the data's own axis, as data.mean(axis=1) does, or repeat a constant by np.full"
        )

    def _in_order(self, key: str, value: Any) -> Any:
        """Put labelled columns in the estimands' order. A mapping or a list becomes a tuple."""
        estimands = self._estimands
        if estimands and is_pandas(value, 2):
            return value.iloc[:, positions(list(value.columns), estimands, key)]
        if estimands and isinstance(value, Mapping):
            labels, columns = list(value), list(value.values())
            return tuple(columns[i] for i in positions(labels, estimands, key))
        is_columns = estimands and type(value) is list and len(value) == len(estimands)
        return tuple(value) if is_columns else value

    def _left_out(self, key: str, value: Any, size: int) -> np.ndarray:
        """Tell in which replications a key is None or masked for every estimand."""
        value = self._in_order(key, value)
        columns = value if self._estimands and type(value) is tuple else [value]
        flags = [left_out(column) for column in columns]
        each = [x.reshape(size, -1).all(axis=1) if x.ndim else np.full(size, x) for x in flags]
        return np.asarray(np.all(each, axis=0))

    def _one_for_each(self, result: Any, size: int) -> list[Any] | None:
        """Return the list of the estimands' results, if the method gave one for each."""
        estimands = self._estimands
        if estimands and type(result) is tuple and len(result) == 2:
            shapes = {getattr(half, "shape", None) for half in result}
            if shapes == {(size, len(estimands))}:
                raise BadResult(
                    f"the method returned a pair of arrays; {HOW_TO_PAIR}, and for one result for "
                    "each estimand, a list"
                )
        if estimands and type(result) in (list, tuple) and len(result) == len(estimands):
            return list(result)
        if not estimands or not isinstance(result, Mapping) or result.keys() & RESULT_KEYS:
            return None
        if not has_every(list(result), estimands):
            return None
        return [list(result.values())[i] for i in positions(list(result), estimands, "the result")]

    def _read_each(self, results: list[Any], size: int) -> Arrayed:
        """Join one result for each estimand into a matrix for each key."""
        scalar, found = StackReader(None, self._taken, self._level), Arrayed()
        for i, result in enumerate(results):
            read = Arrayed() if result is None else scalar.read(result, size)
            for key, values in read.items():
                masked = read.masked.get(key, np.zeros(size, dtype=bool))
                found.masked[key] = found.masked.get(key, True) & masked
                blank = blank_for(values, (size, len(results)))
                if found.setdefault(key, blank).dtype != blank.dtype:
                    raise mixed_kinds(key)
                found[key][:, i] = values
        if not found:
            raise BadResult("the method returned no number")
        return found

    def _fields(self, result: Any, size: int) -> Mapping[str, Any]:
        """Turn a result of any supported type into a mapping from keys to arrays."""
        if isinstance(result, Mapping):
            return result
        if is_pandas(result, 2):
            has_estimates = self._estimands and has_every(list(result.columns), self._estimands)
            return {"estimate": result} if has_estimates else dict(result.items())
        if not self._estimands and type(result) is tuple and len(result) == 2:
            return {"low": result[0], "high": result[1]}
        if not self._estimands and isinstance(result, np.ndarray) and result.shape == (size, 2):
            return {"low": result[:, 0], "high": result[:, 1]}
        if type(result) is list and result and not _is_numbers(result[0]):
            raise BadResult(
                f"the method returned a list of {type(result[0]).__name__}; return an array for "
                "each key, as in {'pvalue': [x.pvalue for x in results]}"
            )
        if isinstance(result, np.ndarray | list | float) or labelled(result) is not None:
            return {"estimate": result}
        if fields := adapters.from_object(result, self._level, lambda: None, is_scalar=False):
            return fields
        raise BadResult(
            f"the method returned a {type(result).__name__}; return an array, a mapping of arrays "
            "such as {'low': …, 'high': …}, or a SciPy result from a call with axis=1"
        )


def _is_numbers(item: Any) -> bool:
    """Tell whether an item is plain estimates, and not a result such as a dict or a test."""
    return (
        not isinstance(item, Mapping) and not hasattr(item, "pvalue") and not adapters.is_fit(item)
    )
