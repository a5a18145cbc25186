"""The signs that a LOCI interval with the default neighborhood cannot be trusted."""

import math

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.notes import note
from lostat.methods.parametric.limits import HIGH, LOW

USE_INVERSION = "use lostat.interval"
# The longest that a regular problem makes it is about three times, for a normal sample of five.
_LONGEST = 4.0


def trust_notes(rows: FloatArray, length: float) -> tuple[str, ...]:
    """Warn if the limits, `length` apart after clipping, come from a pivot that is far from one."""
    sides = np.isfinite(rows[0, [LOW, HIGH]])
    at_fit = rows[0, HIGH] - rows[0, LOW]
    if not sides.all():  # one-sided, or the bootstrap's own limit is infinite
        worst = np.array([rows[:, LOW].min(), rows[:, HIGH].max()])
        at_fit, length = np.abs(rows[0, [LOW, HIGH]][sides]).sum(), np.abs(worst[sides]).sum()
    if not 0 < _LONGEST * at_fit < length <= math.inf:
        return ()
    return (
        note(
            "the estimate's spread changes so much over the neighborhood that the interval is "
            f"probably far too long, and may hold values that the data rule out; {USE_INVERSION}"
        ),
    )
