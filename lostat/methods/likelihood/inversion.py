"""The values that a family of tests accepts: a set that may be empty, unbounded or in pieces."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray, check_confidence_level, check_count, finite_array
from lostat.core.errors import LostatWarning
from lostat.core.notes import note
from lostat.methods.numerics.bounds import check_bounds
from lostat.methods.numerics.sets import accepted, describe, hull, widen
from lostat.methods.results import ConfidenceInterval, IntervalResult, Pieces


@dataclass(frozen=True, eq=False, repr=False)
class ConfidenceSet(IntervalResult):
    """The values that a family of tests does not reject.

    Attributes
    ----------
    pieces : tuple of ConfidenceInterval
        The intervals that make up the set, in order. There may be none.
    confidence_interval : ConfidenceInterval or None
        The smallest interval that holds the set. None if it is empty.
    values, pvalues : ndarray
        Every value that was tested, in order, and its p-value.
    confidence_level : float
    notes : tuple of str
        Says so if the set is empty, in pieces, unbounded or cut off by the bounds, and
        repeats the first few notes that the tests gave at accepted values.
    """

    pieces: Pieces = field()
    confidence_interval: ConfidenceInterval | None  # type: ignore[assignment]
    values: FloatArray
    pvalues: FloatArray
    confidence_level: float
    notes: tuple[str, ...]

    _shown = ("pieces",)


def invert(
    data: Any,
    test: Callable[[Any, float], Any],
    *,
    bounds: tuple[float | None, float | None] | None = None,
    start: float | None = None,
    confidence_level: float = 0.95,
    points: int = 201,
) -> ConfidenceSet:
    """Turn a family of tests into a confidence set.

    The values are scanned on a grid, and each edge, peak and trough found is refined. A piece
    that leaves no trace on the grid is missed.

    Parameters
    ----------
    data : object
        Passed to `test`.
    test : callable
        ``test(data, value)`` returns a p-value, or a result that has a `pvalue`. A test that
        simulates should use the same seed for every value.
    bounds : (low, high), optional
        The range of the parameter, or the part of it to search. None leaves a side open.
    start : float, optional
        A value that is likely to be accepted, such as the estimate. It is needed if a side is
        open: the grid then spreads from it geometrically, and is `points` long on each side.
    confidence_level : float
        A value is rejected if its p-value is at most one minus this.
    points : int
        The size of the grid.

    Returns
    -------
    ConfidenceSet

    References
    ----------
    Lecture notes on confidence sets by test inversion, which name no author.

    Examples
    --------
    >>> from scipy import stats
    >>> from lostat import likelihood
    >>> x = [6.1, -8.4, 1.0, 2.0, 0.7, 2.9, 3.5, 5.1, 1.8, 3.6, 7.0, 3.0, 9.3, 7.5, -6.0]
    >>> likelihood.invert(x, stats.ttest_1samp, bounds=(-20, 20))
    ConfidenceSet(pieces=(ConfidenceInterval(low=-0.00320572, high=5.21654),))
    """
    level = check_confidence_level(confidence_level)
    if not callable(test):
        raise ValueError(f"test must be callable as test(data, value); got {test!r}")
    low, high = (float(side[0]) for side in check_bounds(bounds, 1))
    grid = _grid(low, high, start, check_count("points", points, 3))
    tested: dict[float, float] = {}
    remarks: list[str] = []

    def excess(value: float) -> float:
        """Test a value, record its p-value and notes, and return log(α / p)."""
        result, remarked = _with_notes(test, data, value)
        tested[value] = _pvalue(result, value)
        # Most of the grid is far from the set, where a test's notes say only that.
        if tested[value] > 1 - level:
            remarks.extend(remarked)
        # The factor rejects a Monte Carlo p-value that equals 1 − level but for rounding.
        return math.log((1 - level) * (1 + 1e-12) / max(tested[value], 1e-300))

    pieces = widen(accepted(excess, grid), (grid[0], grid[-1]), (low, high))
    notes = describe(pieces)
    for end in (low, high):
        if math.isfinite(end) and any(end in piece for piece in pieces):
            notes += (f"the set reaches the bound {end:g}, and no value beyond it was tested",)
    notes = tuple(map(note, (*notes, *list(dict.fromkeys(remarks))[:3])))
    values = np.array(sorted(tested))
    pvalues = np.array([tested[value] for value in values])
    return ConfidenceSet(pieces, hull(pieces), values, pvalues, level, notes)


def _with_notes(
    test: Callable[[Any, float], Any], data: Any, value: float
) -> tuple[Any, list[str]]:
    """Run a test, and return its result and its notes, unraised. Other warnings are shown."""
    notes = []
    show = warnings.showwarning

    def keep(message: Warning | str, category: type[Warning], *place: Any) -> None:
        """Collect a warning that is one of lostat's notes, and show any other."""
        if issubclass(category, LostatWarning):
            notes.append(str(message))
        else:
            show(message, category, *place)

    with warnings.catch_warnings():
        warnings.simplefilter("always", LostatWarning)
        warnings.showwarning = keep  # type: ignore[assignment]
        return test(data, value), notes


def _pvalue(result: Any, value: float) -> float:
    """Read and check the p-value that the user's test has returned."""
    pvalue = getattr(result, "pvalue", result)
    number = np.asarray(pvalue)
    if number.size != 1 or number.dtype.kind not in "fiu" or not 0 <= number.item() <= 1 + 1e-9:
        raise ValueError(f"test(data, {value!r}) must give a p-value from 0 to 1; got {pvalue!r}")
    return float(number.item())


def _grid(low: float, high: float, start: float | None, points: int) -> list[float]:
    """Return the values to scan: even between finite bounds, and else ever wider around `start`."""
    if start is not None:
        start = float(finite_array("start", start, ndim=0))
        if not low <= start <= high:
            raise ValueError(f"start={start:g} lies outside the bounds, ({low:g}, {high:g})")
    if math.isfinite(high - low):
        grid = np.append(np.linspace(low, high, points), [] if start is None else start)
    elif start is None:
        raise ValueError("pass finite bounds to search, or a start that is likely to be accepted")
    else:
        distances = (abs(start) or 1.0) * np.geomspace(1e-13, 1e15, points)
        grid = np.concatenate([start - distances, start + distances, [low, start, high]])
    return np.unique(grid[np.isfinite(grid) & (low <= grid) & (grid <= high)]).tolist()
