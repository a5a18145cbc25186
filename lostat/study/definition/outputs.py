"""From what a method returns to the numbers and strings that the cube stores."""

from collections.abc import Callable, Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from lostat.cube.format.names import LENGTH, RESULT_KEYS, is_reserved, is_storable
from lostat.cube.format.records import Trials, mixed_kinds
from lostat.methods.results import IntervalResult, Result
from lostat.study.definition import adapters, tables
from lostat.study.definition.labels import (
    BadResult,
    has_any,
    has_every,
    is_pandas,
    labelled,
    positions,
)
from lostat.study.definition.synonyms import check_one_sided
from lostat.study.definition.values import (
    FLOATS,
    Values,
    as_array,
    blank_for,
    check_ranges,
    has_value,
    is_masked,
    left_out,
)

Truth = Callable[[], Any]

ONE_EACH = ("estimate", "low", "high", "standard_error", "truth")
# With NaN for all of one of these, the method has failed. Under another key it is only absent.
ESSENTIAL = frozenset({"estimate", "low", "high", "pvalue", "standard_error", "covered"})
HOW_TO_PAIR = "for the low limits and the high ones, return {'low': …, 'high': …}"
_UNNAMED = (
    "a method returns a fit to plain arrays, so its coefficients are taken in the order of the "
    "estimands; fit to a DataFrame to have them matched by name"
)
_SQUARE = (
    "a method returns two arrays of two numbers, each of which is read as one estimand's limits. "
    f"A list says that you mean that; {HOW_TO_PAIR}"
)


class OutputReader:
    """Reads the results of one cell. `taken` holds the names that cannot be keys.

    `notes` gathers those of the results that it reads, and `cautions` its doubts about their form.
    """

    def __init__(self, estimands: list[str] | None, taken: Collection[str], level: float) -> None:
        self._estimands, self._taken, self._level = estimands, taken, level
        self._count = len(estimands) if estimands else 1
        self._good_keys = {*RESULT_KEYS}
        self.notes: list[str] = []
        self.cautions: set[str] = set()

    def read(self, result: Any, truth: Truth) -> Values:
        """Return each key's value, or its vector along the estimands. Absent ones are NaN or ""."""
        if type(result) is dict and self._estimands is None and (values := self._plain(result)):
            return values
        if isinstance(result, IntervalResult) and self._estimands is None:
            fields = adapters.from_object(result, self._level, truth, is_scalar=True)
            if values := self._plain(fields):
                self.notes.extend(result.notes)
                return values
        values = self.gather(result, truth)
        if not values:
            raise BadResult("the method returned no number")
        for key, value in values.items():
            may_be_empty = key in ("low", "high") and has_value(values.get("covered", np.nan))
            if key in ESSENTIAL and not has_value(value) and not may_be_empty:
                advice = " for every estimand; give None if it is absent, and has not failed"
                raise BadResult(f"{key} is NaN{advice if self._count > 1 else ''}")
        check_ranges(values)
        return values

    def truth(self, value: Any) -> Any:
        """Return the truth as it is stored: NaN for None, or for a vector with no estimands."""
        if type(value) in FLOATS and self._estimands is None:
            return value
        if value is None or (self._estimands is None and np.size(value) > 1):
            return np.nan
        return self.value("truth", value)

    def gather(self, result: Any, truth: Truth) -> Values:
        """Return the values of a result by key, without checking their ranges."""
        if self._estimands and are_limits(result, self._estimands):
            result = {"low": result[0], "high": result[1]}
        elif self._estimands:
            result = tables.in_order(result, self._estimands)
        if (each := self._one_for_each(result)) is not None:
            return self._gather_each(each, truth)
        fields = self._fields(result, truth)
        values = {}
        for key, value in fields.items():
            if key != LENGTH or fields is result:
                self.check_key(key)
            if value is not None and not (is_masked(value) and left_out(value).all()):
                number = self.value(key, value)
                if has_value(number) or not _is_left_out(value):
                    values[key] = number
        if ("low" in values) != ("high" in values):
            other, limit = ("high", np.inf) if "low" in values else ("low", -np.inf)
            if other not in fields:
                check_one_sided(values, other)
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
        """Return a result as it is if it is a valid dict of floats, and else None.

        That is the commonest result, so this is the fast path.
        """
        for key, value in result.items():
            if type(value) not in FLOATS or value != value or key not in self._good_keys:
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
        """Return the list of the estimands' results, if the method gave one for each."""
        if self._estimands is None:
            return None
        if type(result) in (list, tuple) or (type(result) is np.ndarray and result.ndim == 2):
            if len(result) != self._count:
                raise BadResult(
                    f"the method returned {len(result)} results for {self._count} estimands"
                    + f"; {HOW_TO_PAIR}" * (len(result) == 2)
                )
            if _is_square(result):
                self.cautions.add(_SQUARE)
            return list(result)
        # A mapping from the estimands' names holds their results, unless it has result keys too.
        if isinstance(result, Mapping) and has_every(list(result), self._estimands):
            labels, results = list(result), list(result.values())
            each = [results[i] for i in positions(labels, self._estimands, "the result")]
            if not any(label in RESULT_KEYS for label in labels):
                return each
        return None

    def _gather_each(self, results: list[Any], truth: Truth) -> Values:
        """Join one result for each estimand into a vector for each key."""
        scalar = OutputReader(None, self._taken, self._level)
        scalar.notes = self.notes
        values: Values = {}
        for i, result in enumerate(results):

            def own_truth(i: int = i) -> Any:
                return None if truth() is None else np.ravel(self.truth(truth()))[i]

            for key, value in ({} if result is None else scalar.gather(result, own_truth)).items():
                if not has_value(value) and key not in ESSENTIAL:
                    continue
                blank = blank_for(value, self._count)
                if values.setdefault(key, blank).dtype != blank.dtype:
                    raise mixed_kinds(key)
                values[key][i] = value
        return values

    def _fields(self, result: Any, truth: Truth) -> Mapping[str, Any]:
        """Turn a result of any supported type into a mapping from keys to values."""

        def point() -> Any:
            """Return the truth that a set should cover: the result's own, or else the study's."""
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
            return tables.from_table(result, self._level, self._estimands)
        if type(result) in (list, tuple) or isinstance(result, np.ndarray) or labelled(result):
            return self._from_vector(result)
        if adapters.is_fit(result):
            if adapters.lacks_names(result, self._estimands):
                self.cautions.add(_UNNAMED)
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
                "as {'low': …, 'high': …}, a DataFrame, a result of lostat, a test of SciPy's, or "
                "a statsmodels fit or contrast"
                + ". Try its summary_frame()"
                * hasattr(result, "summary_frame")
            )
        return fields

    def _is_count(self, pieces: Any) -> bool:
        """Tell whether `pieces` is a user's own number for each estimand, not pairs of limits."""
        values = pieces.values() if isinstance(pieces, Mapping) else pieces
        return bool(self._estimands) and len(pieces) > 0 and all(map(np.isscalar, values))

    def _with_pieces(self, result: Mapping[str, Any], pieces: Any, truth: Any) -> Values:
        """Replace a result's `pieces` by the set's limits, length and coverage."""
        if self._count > 1:
            raise BadResult("pieces belong to one estimand; return a list with a result for each")
        rest = {key: value for key, value in result.items() if key != "pieces"}
        return adapters.from_pieces(pieces, None if truth is None else self.truth(truth)) | rest

    def _from_vector(self, result: Any) -> Mapping[str, Any]:
        """Read estimates, a pair of limits, or a Series whose labels are keys."""
        labels, values = labelled(result) or (None, result)
        if labels is not None and tables.is_row(labels):
            return tables.by_our_keys(dict(zip(labels, values, strict=True)), self._level)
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
        """Tell whether labels are the keys of a result, and not the names of estimates."""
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


def _is_left_out(value: Any) -> bool:
    """Tell whether a value is None or masked for every estimand. NaN does not count."""
    found = labelled(value)
    return is_masked(value) or bool(left_out(list(found[1]) if found else value).all())


def are_limits(result: Any, estimands: list[str]) -> bool:
    """Tell whether a result is a pair labelled by estimand: the low and the high limits."""
    if type(result) is not tuple or len(result) != 2:
        return False
    labels = [x.axes[-1] if is_pandas(x, 1) or is_pandas(x, 2) else () for x in result]
    return all(has_every(list(each), estimands) for each in labels)


def _is_square(result: Any) -> bool:
    """Tell whether a result is two arrays of two limits, which can be read in two ways."""
    if type(result) is list or not all(type(x) is np.ndarray for x in result):
        return False
    is_numeric = all(x.shape == (2,) and x.dtype.kind in "fiu" for x in result)
    return len(result) == 2 and is_numeric and bool((result[0] <= result[1]).all())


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
