"""From what a method returns to the numbers and strings that the cube stores."""

import sys
from collections.abc import Callable, Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from lostat.core.notes import note
from lostat.cube.format.names import LENGTH, RESULT_KEYS, is_reserved, is_storable
from lostat.cube.format.records import Trials, mixed_kinds
from lostat.methods.results import Result
from lostat.study.definition import adapters
from lostat.study.definition.labels import (
    BadResult,
    has_any,
    has_every,
    is_pandas,
    labelled,
    positions,
)

Values = dict[str, Any]
Truth = Callable[[], Any]

ONE_EACH = ("estimate", "low", "high", "standard_error", "truth")
# With NaN for all of one of these, the method has failed. Under another key it is only absent.
ESSENTIAL = frozenset({"estimate", "low", "high", "pvalue", "standard_error", "covered"})
_FLOATS = (float, np.float64)
_ROUNDING = 1e-12
_EMPTY = "(empty)"  # in the cube, "" stands for an absent string


class OutputReader:
    """Reads the results of one cell. `taken` holds the names that cannot be keys.

    `notes` gathers those of the results that it reads.
    """

    def __init__(self, estimands: list[str] | None, taken: Collection[str], level: float) -> None:
        self._estimands, self._taken, self._level = estimands, taken, level
        self._count = len(estimands) if estimands else 1
        self._good_keys = {*RESULT_KEYS}
        self.notes: list[str] = []

    def read(self, result: Any, truth: Truth) -> Values:
        """Return each key's value, or its vector along the estimands. Absent ones are NaN or ""."""
        if type(result) is dict and self._estimands is None and (values := self._plain(result)):
            return values
        values = self.gather(result, truth)
        if not values:
            raise BadResult("the method returned no number")
        for key, value in values.items():
            may_be_empty = key in ("low", "high") and _has_value(values.get("covered", np.nan))
            if key in ESSENTIAL and not _has_value(value) and not may_be_empty:
                raise BadResult(f"{key} is NaN")
        _check_ranges(values)
        return values

    def truth(self, value: Any) -> Any:
        """Return the truth as it is stored. Without estimands a vector serves regions alone."""
        if type(value) in _FLOATS and self._estimands is None:
            return value
        if value is None or (self._estimands is None and np.size(value) > 1):
            return np.nan
        return self.value("truth", value)

    def gather(self, result: Any, truth: Truth) -> Values:
        """Return the values of a result, without judging them."""
        if (each := self._one_for_each(result)) is not None:
            return self._gather_each(each, truth)
        fields = self._fields(result, truth)
        values = {}
        for key, value in fields.items():
            if key != LENGTH or fields is result:
                self.check_key(key)
            if value is not None:
                number = self.value(key, value)
                if not is_masked(value) or _has_value(number):
                    values[key] = number
        if ("low" in values) != ("high" in values):
            other, limit = ("high", np.inf) if "low" in values else ("low", -np.inf)
            values[other] = limit
            if is_masked(fields.get(other)):  # that limit is unknown, which is not infinite
                del values["low"], values["high"]
        return values

    def value(self, key: str, value: Any) -> Any:
        """Return one number or string, or an array with one for each estimand."""
        if (found := labelled(value)) is not None:
            labels, value = found
            serves_all = len(labels) == 1 < self._count and key not in RESULT_KEYS
            if self._estimands and (not serves_all or has_any(labels, self._estimands)):
                value = [value[i] for i in positions(labels, self._estimands, key)]
        array = as_array(key, value)
        if array.size == 1 and (self._count == 1 or key not in ONE_EACH):
            return array.item()
        if array.size != self._count:
            due = f"{self._count} estimands" if self._estimands else "no estimands"
            raise BadResult(f"{key} holds {array.size} numbers, and the study has {due}")
        return array.ravel()

    def _plain(self, result: Values) -> Values | None:
        """Take the commonest result, a dict of floats in good order, without more ado."""
        for key, value in result.items():
            if type(value) not in _FLOATS or value != value or key not in self._good_keys:
                return None
        get = result.get
        is_sound = (
            ("low" in result) == ("high" in result)
            and get("low", 0) <= get("high", 0)
            and 0 <= get("pvalue", 0) <= 1
            and get("standard_error", 0) >= 0
            and get("volume", 0) >= 0
            and "covered" not in result
        )
        return result if is_sound else None

    def _one_for_each(self, result: Any) -> list[Any] | None:
        """Return the results of the estimands, if that is what a method's result is."""
        if self._estimands is None:
            return None
        if type(result) in (list, tuple) or (type(result) is np.ndarray and result.ndim == 2):
            if len(result) != self._count:
                raise BadResult(
                    f"the method returned {len(result)} results for {self._count} estimands"
                )
            return list(result)
        # A mapping from the estimands' names holds their results, unless it has result keys too.
        if isinstance(result, Mapping) and has_every(list(result), self._estimands):
            labels, results = list(result), list(result.values())
            each = [results[i] for i in positions(labels, self._estimands, "the result")]
            if not any(label in RESULT_KEYS for label in labels):
                return each
        return None

    def _gather_each(self, results: list[Any], truth: Truth) -> Values:
        scalar = OutputReader(None, self._taken, self._level)
        scalar.notes = self.notes
        values: Values = {}
        for i, result in enumerate(results):

            def own_truth(i: int = i) -> Any:
                return None if truth() is None else np.ravel(self.truth(truth()))[i]

            for key, value in ({} if result is None else scalar.gather(result, own_truth)).items():
                if not _has_value(value) and key not in ESSENTIAL:
                    continue
                blank = blank_for(value, self._count)
                if values.setdefault(key, blank).dtype != blank.dtype:
                    raise mixed_kinds(key)
                values[key][i] = value
        return values

    def _fields(self, result: Any, truth: Truth) -> Mapping[str, Any]:
        def point() -> Any:
            """A set is asked about the result's own truth, or the study's in estimands' order."""
            value = result.get("truth") if isinstance(result, Mapping) else None
            value = truth() if value is None else value
            return self.truth(value) if self._estimands and labelled(value) else value

        if isinstance(result, Mapping):
            pieces = result.get("pieces")
            if pieces is None or np.isscalar(pieces) or self._is_count(pieces):
                return result
            return self._with_pieces(result, pieces, point())
        if isinstance(result, Real) and not isinstance(result, bool):
            return {"estimate": result}
        if is_pandas(result, 2):
            return adapters.from_table(result, self._estimands)
        if type(result) in (list, tuple) or isinstance(result, np.ndarray) or labelled(result):
            return self._from_vector(result)
        if adapters.is_fit(result):
            return adapters.from_fit(result, self._level, self._estimands)

        def scalar_point() -> Any:
            value = point()
            is_one = value is not None and self._estimands is not None and self._count == 1
            return self.truth(value) if is_one else value

        fields = adapters.from_object(result, self._level, scalar_point, self._estimands is None)
        if isinstance(result, Result):
            self.notes.extend(result.notes)
        if not fields:
            raise BadResult(
                f"the method returned a {type(result).__name__}; return a number, a mapping such "
                "as {'low': …, 'high': …}, a DataFrame, a result of lostat or SciPy, or a "
                "statsmodels fit or contrast"
            )
        return fields

    def _is_count(self, pieces: Any) -> bool:
        """Under the same key, a user may store the number of pieces for each estimand."""
        values = pieces.values() if isinstance(pieces, Mapping) else pieces
        return bool(self._estimands) and len(pieces) > 0 and all(map(np.isscalar, values))

    def _with_pieces(self, result: Mapping[str, Any], pieces: Any, truth: Any) -> Values:
        if self._count > 1:
            raise BadResult("pieces belong to one estimand; return a list with a result for each")
        rest = {key: value for key, value in result.items() if key != "pieces"}
        return adapters.from_pieces(pieces, None if truth is None else self.truth(truth)) | rest

    def _from_vector(self, result: Any) -> Mapping[str, Any]:
        """Read estimates, a pair of limits, or a Series whose labels are keys."""
        labels, values = labelled(result) or (None, result)
        if labels is not None and self._are_keys(labels):
            return dict(zip(labels, values, strict=True))
        if self._estimands or np.ndim(values) == 0 or len(values) == 1 == np.size(values[0]):
            return {"estimate": result}
        pair = list(values[0] if len(values) == 1 else values)
        if len(pair) == 2 and all(x is None or np.size(x) == 1 for x in pair):
            return {"low": pair[0], "high": pair[1]}
        raise BadResult(
            f"the method returned a {type(result).__name__} of {len(values)} items, which is no "
            "pair of limits; return a mapping such as {'estimate': …, 'pvalue': …}"
        )

    def _are_keys(self, labels: list[Any]) -> bool:
        """Tell the keys of a result from the names of estimates."""
        known, estimands = [label in RESULT_KEYS for label in labels], self._estimands
        if estimands and has_every(labels, estimands):
            return all(known)
        if any(known):
            return True
        if estimands and (has_any(labels, estimands) or len(labels) == self._count):
            return False
        return all(isinstance(label, str) for label in labels)

    def check_key(self, key: Any) -> None:
        """Refuse a key that cannot be stored."""
        if key in self._good_keys:
            return
        if not is_storable(key):
            raise BadResult(f"{key!r} cannot be a result's key; use a short, plain name")
        if is_reserved(key) or key in self._taken:
            owner = "a factor or a setting has" if key in self._taken else "the cube uses"
            raise BadResult(f"{key!r} cannot be a result's key: {owner} that name")
        self._good_keys.add(key)


def blank_for(value: Any, shape: int | tuple[int, ...]) -> np.ndarray:
    """Return an array of absent values, of the kind that can hold this one."""
    is_text = isinstance(value, str) or (type(value) is np.ndarray and value.dtype.hasobject)
    return np.full(shape, "", dtype=object) if is_text else np.full(shape, np.nan)


def _has_value(value: Any) -> bool:
    if type(value) is not np.ndarray:
        return bool(value == value and value != "")
    return bool((value != "").any() if value.dtype.hasobject else not np.isnan(value).all())


def is_masked(value: Any) -> bool:
    """Tell NumPy's and pandas' own marks for a missing value."""
    pandas = sys.modules.get("pandas")
    return isinstance(value, np.ma.MaskedArray) or (pandas is not None and value is pandas.NA)


def _is_absent(item: Any) -> bool:
    if isinstance(item, np.ma.MaskedArray):
        return bool(np.ma.is_masked(item))
    return item is None or is_masked(item) or (isinstance(item, float) and item != item)


def as_array(key: str, value: Any) -> np.ndarray:
    """Return floats with NaN, or strings with "", where a value is absent."""
    if isinstance(value, np.ma.MaskedArray):
        value = np.array(value.tolist(), dtype=object)
    # NumPy would turn a masked item of a list into a number, and a number beside a string to text.
    is_list = type(value) in (list, tuple) and not all(type(x) in _FLOATS for x in value)
    if is_list:
        value = [None if _is_absent(x) else x for x in value]
    array = np.asarray(value, dtype=object if is_list else None)
    if key == "pvalue" and array.dtype.kind in "bO":
        for item in array.flat:
            if isinstance(item, bool | np.bool_):
                raise BadResult(f"pvalue is {bool(item)}; store a decision under a key of your own")
    if array.dtype.kind in "biuf":
        return array.astype(np.float64)
    items = [None if _is_absent(item) else item for item in array.flat]
    is_text = [isinstance(item, str) for item in items if item is not None]
    if is_text and all(is_text) and key not in RESULT_KEYS:
        return np.array(["" if x is None else _storable(x) for x in items], dtype=object)
    try:
        if any(is_text) or array.dtype.kind != "O":
            raise TypeError
        return np.array([np.nan if x is None else float(np.squeeze(x)) for x in items])
    except (TypeError, ValueError):
        raise BadResult(f"{key} is a {type(value).__name__}, not a number") from None


def _storable(text: str) -> str:
    return text.encode(errors="replace").decode() or _EMPTY


def _check_ranges(values: Values) -> None:
    """Fail a result that cannot be meant, and warn of one that is only unusual."""
    for key in ("pvalue", "standard_error", "volume"):
        least = -_ROUNDING if key == "pvalue" else 0
        if key in values and np.any(wrong := values[key] < least):
            raise BadResult(f"{key} is {np.extract(wrong, values[key])[0]:.6g}, which is negative")
    if "covered" in values:
        covered = np.asarray(values["covered"])
        if not ((covered == 0) | (covered == 1) | np.isnan(covered)).all():
            raise BadResult("covered must be true or false")
    if "pvalue" in values and np.any(values["pvalue"] > 1 + _ROUNDING):
        note("pvalue is above 1, and counts as no rejection")
    if "low" in values and "covered" not in values:
        low, high = values["low"], values["high"]
        # From infinity down to minus infinity is how an empty set is written on purpose.
        if np.any((low > high) & ((low != np.inf) | (high != -np.inf))):
            note("low is above high, so the set counts as empty: a miss of length 0")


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
