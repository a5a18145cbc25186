"""From what a method returns to the numbers that the cube stores."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import numpy as np

from lostat.cube.format.names import RESULT_KEYS, is_reserved, is_storable
from lostat.cube.format.records import Trials

_ATTRIBUTES = ("estimate", "low", "high", "pvalue", "standard_error", "statistic")
_ONE_EACH = ("estimate", "low", "high", "standard_error", "truth")
_FLOATS = (float, np.float64)


class BadResult(ValueError):
    """A method returned something that cannot be stored."""


class OutputReader:
    """Reads the results of one cell."""

    def __init__(self, estimands: list[str] | None, factors: Collection[str], level: float) -> None:
        self._estimands, self._factors, self._level = estimands, factors, level
        self._good_keys = set(RESULT_KEYS)

    def read(self, result: Any, truth: Callable[[], Any]) -> dict[str, Any]:
        """Return each key's number, or its vector along the estimands."""
        if type(result) is not dict:
            if self._estimands and type(result) in (list, tuple):
                return self._read_each(result, truth)
            if not isinstance(result, Mapping):
                result = self._fields(result, truth)
        values = {}
        for key, value in result.items():
            if key not in self._good_keys:
                self._check_key(key)
            if type(value) in _FLOATS and value == value and self._estimands is None:
                values[key] = value
            elif value is not None:
                values[key] = number = self._numbers(key, value)
                may_be_empty = key in ("low", "high") and result.get("covered") is not None
                if np.isnan(number).any() and not may_be_empty:
                    raise BadResult(f"{key} is NaN")
        if not values:
            raise BadResult("the method returned no number")
        if ("low" in values) != ("high" in values):
            values = {"low": -np.inf, "high": np.inf} | values
        if "covered" in values and not np.isin(values["covered"], (0, 1)).all():
            raise BadResult("covered must be true or false")
        return values

    def truth(self, value: Any) -> Any:
        """Return the truth as it is stored. Without estimands a vector serves regions alone."""
        if value is None or (self._estimands is None and np.size(value) > 1):
            return np.nan
        return self._numbers("truth", value)

    def _read_each(self, results: Any, truth: Callable[[], Any]) -> dict[str, Any]:
        """Read a list with one result for each estimand."""
        count = len(self._estimands or ())
        if len(results) != count:
            raise BadResult(f"the method returned {len(results)} results for {count} estimands")
        scalar = OutputReader(None, self._factors, self._level)
        values: dict[str, Any] = {}
        for i, result in enumerate(results):

            def own_truth(i: int = i) -> Any:
                return None if truth() is None else np.broadcast_to(self.truth(truth()), count)[i]

            for key, value in scalar.read(result, own_truth).items():
                values.setdefault(key, np.full(count, np.nan))[i] = value
        return values

    def _fields(self, result: Any, truth: Callable[[], Any]) -> dict[str, Any]:
        if hasattr(result, "to_dict") and getattr(result, "ndim", None) == 1:  # a pandas Series
            return dict(result.to_dict())
        fields: dict[str, Any] = {key: getattr(result, key, None) for key in _ATTRIBUTES}
        fields = {key: v for key, v in fields.items() if v is not None and not callable(v)}
        interval = getattr(result, "confidence_interval", None)
        if callable(interval):  # SciPy's tests compute theirs on request
            interval = interval(self._level)
        if interval is not None:
            fields["low"], fields["high"] = interval
        region = getattr(result, "region", None)
        if region is None and hasattr(result, "contains") and not np.ndim(fields.get("low", 0)):
            region = result
        if region is not None:
            if self._estimands is None:
                fields = {key: value for key, value in fields.items() if np.size(value) == 1}
            if (point := truth()) is not None:
                point = self.truth(point) if isinstance(point, Mapping) else point
                fields["covered"] = region.contains(point)
            fields["volume"] = getattr(region, "volume", None)
        if not fields:
            raise BadResult(
                f"the method returned a {type(result).__name__}; return a lostat or SciPy result, "
                "or a mapping such as {'low': …, 'high': …}"
            )
        return fields

    def _numbers(self, key: str, value: Any) -> Any:
        if self._estimands and isinstance(value, Mapping):
            if set(value) != set(self._estimands):
                raise BadResult(f"{key} has the keys {list(value)}, not the study's estimands")
            value = [value[name] for name in self._estimands]
        numbers = np.asarray(value)
        if numbers.dtype.kind not in "biuf":
            try:
                if numbers.dtype.kind != "O":
                    raise TypeError
                numbers = numbers.astype(np.float64)
            except (TypeError, ValueError):
                raise BadResult(f"{key} is a {type(value).__name__}, not a number") from None
        count = len(self._estimands or "1")
        if numbers.size == 1 and (count == 1 or key not in _ONE_EACH):
            return float(numbers.item())
        if numbers.size != count:
            due = f"{count} estimands" if self._estimands else "no estimands"
            raise BadResult(f"{key} holds {numbers.size} numbers, and the study has {due}")
        return numbers.astype(np.float64).ravel()

    def _check_key(self, key: Any) -> None:
        if not is_storable(key):
            raise BadResult(f"{key!r} cannot be a result's key; use a short, plain name")
        if is_reserved(key) or key in self._factors:
            owner = "a factor has" if key in self._factors else "the cube uses"
            raise BadResult(f"{key!r} cannot be a result's key: {owner} that name")
        self._good_keys.add(key)


def read_trials(result: Any) -> Trials | None:
    """Return a local method's trial points, and what it found at each."""
    points = getattr(result, "trial_points", None)
    if not isinstance(points, np.ndarray) or points.ndim != 2:
        return None
    arrays = {
        "trial_parameters": points,
        "trial_quantiles": getattr(result, "trial_quantiles", None),
        "trial_tail_probability": getattr(result, "trial_pvalues", None),
    }
    found = {name: np.array(x, dtype=float) for name, x in arrays.items() if x is not None}
    return Trials(found, getattr(result, "names", None))
