"""Notes for a local optimization-based interval (LOCI) that is probably too long or too short.

`rows` hold each trial point's quantiles of ``target - estimate``, with the fit's first.
"""

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.notes import note
from lostat.methods.parametric.limits import HIGH, LOW
from lostat.methods.results import ConfidenceInterval

USE_INVERSION = "use lostat.interval"
# In lengths of the bootstrap's interval: the longest, and the furthest past every trial point's
# target. A normal sample of five, which is regular, reaches 3 and 0.9.
_LONGEST, _FURTHEST = 4.0, 1.5
# With more parameters than this, a box has more corners than the default design has points.
_MOST_PARAMETERS = 5
# A pivot whose two quantiles sum to more than this share of their distance is off centre.
_LOPSIDED = 0.25


def too_long_notes(
    rows: FloatArray, targets: FloatArray, estimate: float, interval: ConfidenceInterval
) -> tuple[str, ...]:
    """Return a note if the interval dwarfs the bootstrap's, or goes far past all `targets`."""
    at_fit, worst = rows[0, [LOW, HIGH]], np.array([rows[:, LOW].min(), rows[:, HIGH].max()])
    closed = np.isfinite(at_fit)  # the other side of a one-sided interval is not
    if not closed.any() or not (length := 2 * np.abs(at_fit[closed]).mean()):
        return ()
    beyond = np.array([targets.min() - interval.low, interval.high - targets.max()])[closed]
    is_clipped = (estimate + worst != interval)[closed].any()
    is_long = not is_clipped and 2 * np.abs(worst[closed]).mean() > _LONGEST * length
    if not is_long and not (beyond > _FURTHEST * length).any():
        return ()
    return (
        note(
            "the estimate's spread changes so much over the neighborhood that the interval is "
            f"probably too long, and may hold values that the data rule out; {USE_INVERSION}"
        ),
    )


def too_short_notes(rows: FloatArray, parameters: int) -> tuple[str, ...]:
    """Return a note if the parameters are too many to search, unless the pivot is centred.

    There is no note either if the quantiles are the same at every trial point.
    """
    low, high = rows[0, [LOW, HIGH]]
    is_centred = np.isfinite(high - low) and abs(low + high) <= _LOPSIDED * (high - low)
    varies = np.ptp(np.where(np.isfinite(rows[:, :2]), rows[:, :2], 0), axis=0).any()
    if parameters <= _MOST_PARAMETERS or is_centred or not varies:
        return ()
    return (
        note(
            "the trial points are too few to find the worst case among so many parameters, so "
            f"the interval may be too short; {USE_INVERSION}"
        ),
    )
