"""Which level a measure should have, and whether it misses that by more than chance explains."""

import numpy as np

from lostat.cube.measures.formulas import Z
from lostat.report.tidy import Tidy

LIBERAL, CONSERVATIVE = "*", "†"


def nominal(rows: Tidy, measure: str) -> np.ndarray:
    """Return the level that each row's coverage or size should have; NaN where there is none."""
    column = rows.column(measure)
    if not rows.compared and column.target == "confidence":
        return rows.confidence_levels()
    if not rows.compared and column.target == "significance" and column.level is not None:
        # A decision was taken at the study's own level, and claims nothing about another.
        own = rows.attributes.get("alpha", np.nan_to_num(1 - rows.confidence_levels(), nan=0.05))
        applies = ~rows.is_decision() | np.isclose(own, column.level, atol=0)
        return np.where((rows.values("is_null") == 1) & applies, column.level, np.nan)
    return np.full(len(rows), np.nan)


def marks(rows: Tidy, measure: str, errors: float = Z) -> np.ndarray:
    """Return a mark, liberal or conservative, for each rate that misses its nominal level; else "".

    A miss is by over `errors` binomial standard errors. In a comparison, it is a difference that is
    over `errors` of its own standard errors from zero.
    """
    value = rows.values(measure)
    if rows.compared:
        return np.where(np.abs(value) > errors * rows.values(f"{measure}_mcse"), LIBERAL, "")
    level, n = nominal(rows, measure), rows.counts(measure)
    with np.errstate(all="ignore"):
        # Half a replication of slack, without which a short run is marked far too often.
        missed = np.abs(value - level) > errors * np.sqrt(level * (1 - level) / n) + 0.5 / n
    liberal = value < level if rows.column(measure).target == "confidence" else value > level
    return np.where(missed, np.where(liberal, LIBERAL, CONSERVATIVE), "")


def limits(rows: Tidy, measure: str) -> tuple[np.ndarray, np.ndarray]:
    """Return 95% Monte Carlo intervals. A rate has Wilson's, which has width at 0 and 1 too."""
    value, error = rows.values(measure), rows.values(f"{measure}_mcse")
    with np.errstate(all="ignore"):
        low, high = value - Z * error, value + Z * error
        if rows.compared or not rows.column(measure).is_rate:
            return np.where(np.isfinite(low), low, np.nan), np.where(
                np.isfinite(high), high, np.nan
            )
        n = rows.counts(measure)
        center = (value + Z**2 / (2 * n)) / (1 + Z**2 / n)
        # From the stated error, which for an adjusted power is more than the binomial one.
        reach = Z * np.sqrt(error**2 + Z**2 / (4 * n**2)) / (1 + Z**2 / n)
    return np.clip(center - reach, 0, value), np.clip(center + reach, value, 1)
