"""Resamples whose fit fails or diverges: how they are counted, and what a result says of them.

An estimate that diverges lies beyond all others in its own tail. Any other failure is left out,
which conditions on a successful fit, as the observed data had.
"""

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray
from lostat.core.notes import note

# What a model may raise at a theta outside its real parameter space.
OUTSIDE = (ArithmeticError, ValueError)


def has_nan(values: FloatArray) -> bool:
    return bool(np.count_nonzero(np.isnan(values)))  # counting is quicker than `any`


def are_finite(values: FloatArray) -> bool:
    return bool(np.count_nonzero(np.isfinite(values)) == values.size)


def failed_rows(values: FloatArray) -> NDArray[np.bool_]:
    """Tell which rows hold a NaN."""
    if values.ndim == 1:
        return np.isnan(values)
    if not has_nan(values):
        return np.zeros(len(values), bool)
    return np.asarray(np.isnan(values).any(axis=1))


def successes(values: FloatArray) -> FloatArray:
    """Return the rows with no NaN."""
    return values[~failed_rows(values)] if has_nan(values) else values


def finite_rows(values: FloatArray) -> FloatArray:
    """Return the rows that neither failed nor diverged."""
    if are_finite(values):
        return values
    return values[np.isfinite(values).reshape(len(values), -1).all(axis=1)]


def mostly_failed(theta: FloatArray, failed: int, count: int, first: Exception | None) -> Exception:
    """Return the error for a model that fails too often: its first exception, if it raised."""
    where = f"{failed} of {count} data sets simulated at theta = {theta}"
    advice = "Give it bounds, or make its estimator work on most samples"
    if first is None:
        return ValueError(f"the model gave NaN for {where}. {advice}")
    first.add_note(f"The model failed on {where}. {advice}")
    return first


def failure_notes(failed: float, diverged: float = 0) -> tuple[str, ...]:
    """Return notes on failed and diverged resamples. They have no counts, for tallying."""
    notes = []
    if failed:
        notes.append("the model failed on some resamples, which were left out; see n_failed")
    if diverged:
        notes.append("the estimate is infinite on some resamples, which count in their own tail")
    return tuple(map(note, notes))
