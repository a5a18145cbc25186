"""The stacks of a vectorized study: cutting them, and reading a method's arrays of results."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from lostat.cube.format.names import RESULT_KEYS
from lostat.cube.format.records import mixed_kinds
from lostat.study.definition import adapters
from lostat.study.definition.labels import BadResult, has_every, is_pandas, labelled, positions
from lostat.study.definition.outputs import ESSENTIAL, ONE_EACH, OutputReader
from lostat.study.definition.values import as_array, blank_for, is_masked


class UncutError(Exception):
    """A stack is of a type that cannot be cut into smaller ones."""


def cut(stack: Any, part: slice | int, size: int) -> Any:
    """Return some data sets of a stack, or one. What has no axis of that size serves them all."""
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
        """Tell which replications might fail or warn, were each a result of its own."""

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
            if not values.dtype.hasobject
        }


class StackReader:
    """Reads the arrays that the methods of one cell return."""

    def __init__(self, estimands: list[str] | None, taken: Collection[str], level: float) -> None:
        self._estimands, self._taken, self._level = estimands, taken, level
        self._single = OutputReader(estimands, taken, level)

    def read(self, result: Any, size: int) -> Arrayed:
        """Return a result's arrays. What is wrong in single replications is left in them."""
        if (each := self._one_for_each(result)) is not None:
            return self._read_each(each, size)
        found = Arrayed()
        for key, value in self._fields(result, size).items():
            self._single.check_key(key)
            if value is not None:
                found[key] = self.array(key, value, size)
                if is_masked(value) and np.shape(value)[:1] == (size,):
                    mask = np.ma.getmaskarray(value).reshape(size, -1)
                    found.masked[key] = np.asarray(mask.all(axis=1))
        if not found:
            raise BadResult("the method returned no number")
        if ("low" in found) != ("high" in found):
            given, other = ("low", "high") if "low" in found else ("high", "low")
            found[other] = np.full_like(found[given], np.inf if given == "low" else -np.inf)
        return found

    def array(self, key: str, value: Any, size: int) -> np.ndarray:
        """Return one key's values, with an axis for the replications and one for any estimands."""
        estimands = self._estimands
        if estimands and is_pandas(value, 2):
            value = value.iloc[:, positions(list(value.columns), estimands, key)]
        elif estimands and isinstance(value, Mapping):
            labels, columns = list(value), list(value.values())
            value = tuple(columns[i] for i in positions(labels, estimands, key))
        if estimands and type(value) is list and len(value) == len(estimands):
            value = tuple(value)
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

    def _one_for_each(self, result: Any) -> list[Any] | None:
        estimands = self._estimands
        if estimands and type(result) in (list, tuple) and len(result) == len(estimands):
            return list(result)
        if not estimands or not isinstance(result, Mapping) or result.keys() & RESULT_KEYS:
            return None
        if not has_every(list(result), estimands):
            return None
        return [list(result.values())[i] for i in positions(list(result), estimands, "the result")]

    def _read_each(self, results: list[Any], size: int) -> Arrayed:
        scalar, found = StackReader(None, self._taken, self._level), Arrayed()
        for i, result in enumerate(results):
            for key, values in ({} if result is None else scalar.read(result, size)).items():
                blank = blank_for(values, (size, len(results)))
                if found.setdefault(key, blank).dtype != blank.dtype:
                    raise mixed_kinds(key)
                found[key][:, i] = values
        if not found:
            raise BadResult("the method returned no number")
        return found

    def _fields(self, result: Any, size: int) -> Mapping[str, Any]:
        if isinstance(result, Mapping):
            return result
        if is_pandas(result, 2):
            has_estimates = self._estimands and has_every(list(result.columns), self._estimands)
            return {"estimate": result} if has_estimates else dict(result.items())
        if not self._estimands and type(result) is tuple and len(result) == 2:
            return {"low": result[0], "high": result[1]}
        if not self._estimands and isinstance(result, np.ndarray) and result.shape == (size, 2):
            return {"low": result[:, 0], "high": result[:, 1]}
        if isinstance(result, np.ndarray | list | float) or labelled(result) is not None:
            return {"estimate": result}
        if fields := adapters.from_object(result, self._level, lambda: None, is_scalar=False):
            return fields
        raise BadResult(
            f"the method returned a {type(result).__name__}; return an array, a mapping of arrays "
            "such as {'low': …, 'high': …}, or a SciPy result from a call with axis=1"
        )
