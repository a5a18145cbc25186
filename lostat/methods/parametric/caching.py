"""A cache of intervals that depend on sorted multinomial counts alone, as recur in a study.

Only a result's numbers are kept. Its arrays follow the order of the cells, and few callers read
them, so a result from the cache computes them when they are first read.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

from lostat.methods.results import IntervalResult

# About 50 MB. Table 2 of Xiong (2017) needs 21,000.
_MOST_ENTRIES = 60_000
_ENTRIES: dict[Hashable, dict[str, Any]] = {}


class SymmetricModel:
    """A model of counts whose intervals are not random, and ignore the order of the cells."""

    def cache_key(
        self, data: Any, n_resamples: int, neighborhood: Any = None, design: Any = None
    ) -> Hashable | None:
        """Return a key that determines the interval with these options, or None not to cache it.

        `data` have been through `coerce_data`. An option that is None is the model's default.
        """
        raise NotImplementedError

    def extreme_pivots(
        self,
        data: Any,
        probabilities: list[float],
        signs: Sequence[float],
        neighborhood: Any,
        design: Any,
    ) -> tuple[float, list[float], list[float]] | None:
        """Return the estimate, the pivot's quantiles at the fit, and the most extreme ones.

        The last are the least over the trial points where `signs` is -1, and the greatest where it
        is 1. It returns None if the fit is the only trial point.
        """
        raise NotImplementedError


class CacheableResult(IntervalResult):
    """A dataclass result whose `_arrays` can be left out until they are read."""

    _arrays: ClassVar[frozenset[str]]

    if not TYPE_CHECKING:  # or a type checker would accept any attribute

        def __getattr__(self, name: str) -> Any:
            if name not in self._arrays:
                raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
            vars(self).update(vars(self._compute()))
            return vars(self)[name]


_Result = TypeVar("_Result", bound=CacheableResult)


def cached(
    key: Hashable,
    kind: type[_Result],
    compute: Callable[[], _Result],
    shortcut: Callable[[], dict[str, Any] | None] | None = None,
) -> _Result:
    """Return ``compute()``, or a result with the numbers that were kept under this key.

    `shortcut()` may find those numbers more quickly than `compute`. A result with notes is never
    kept, so that it warns each time.
    """
    if (numbers := _ENTRIES.get(key)) is not None:
        return _without_arrays(kind, numbers, compute)
    if shortcut and (numbers := shortcut()):
        result = _without_arrays(kind, numbers, compute)
    else:
        result, arrays = compute(), kind._arrays  # noqa: SLF001
        numbers = {name: x for name, x in vars(result).items() if name not in arrays}
    if not result.notes:
        if len(_ENTRIES) >= _MOST_ENTRIES:
            _ENTRIES.clear()
        _ENTRIES[key] = numbers
    return result


def _without_arrays(kind: type[_Result], numbers: dict[str, Any], compute: Any) -> _Result:
    """Return a result that has these attributes, and calls `compute` for the rest."""
    result = object.__new__(kind)
    vars(result).update(numbers, _compute=compute)
    return result
