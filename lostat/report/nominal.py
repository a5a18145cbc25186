"""Which level a measure should have, and whether it misses that by more than chance explains."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lostat.cube.measures.formulas import Z

LIBERAL, CONSERVATIVE = "*", "†"
_COVERAGES = ("coverage", "bias_eliminated_coverage")
_RATES = (*_COVERAGES, "coverage_with_failures", "miss_below", "miss_above")


def split_level(measure: str) -> tuple[str, float | None]:
    """Split `rejection_rate_0.05` into its name and its level."""
    found = re.fullmatch(r"(rejection_rate|adjusted_power)_([\d.]+(?:e-\d+)?)", measure)
    return (found[1], float(found[2])) if found else (measure, None)


def is_rate(measure: str) -> bool:
    return measure in _RATES or split_level(measure)[1] is not None


def confidence_levels(rows: pd.DataFrame, attributes: Mapping[str, Any]) -> np.ndarray:
    """Return each row's confidence level; NaN where a label stands for it."""
    if "confidence_level" not in rows:
        return np.full(len(rows), attributes.get("confidence_level", np.nan))
    levels = pd.to_numeric(rows["confidence_level"], errors="coerce").to_numpy(dtype=float)
    return np.where((levels > 0) & (levels < 1), levels, np.nan)


def nominal(rows: pd.DataFrame, measure: str, attributes: Mapping[str, Any]) -> np.ndarray:
    """Return the level that each row's coverage or size should have; NaN where there is none."""
    name, level = split_level(measure)
    if "compared" not in attributes:
        if measure in _COVERAGES:
            return confidence_levels(rows, attributes)
        if name == "rejection_rate" and level is not None and "is_null" in rows:
            return np.where(rows["is_null"], level, np.nan)
    return np.full(len(rows), np.nan)


def marks(rows: pd.DataFrame, measure: str, attributes: Mapping[str, Any]) -> np.ndarray:
    """Mark each row that is further from its level than 1.96 errors of a rate at that level.

    In a comparison, mark the differences that are more than 1.96 of their own errors from zero.
    """
    value = rows[measure].to_numpy(dtype=float)
    if "compared" in attributes and f"{measure}_mcse" in rows:
        clear = np.abs(value) > Z * rows[f"{measure}_mcse"].to_numpy()
        return np.where(clear, LIBERAL, "")
    level = nominal(rows, measure, attributes)
    with np.errstate(all="ignore"):
        n = rows["n_ok"].to_numpy()
        # Half a replication of slack, without which a short run is marked far too often.
        missed = np.abs(value - level) > Z * np.sqrt(level * (1 - level) / n) + 0.5 / n
    liberal = value < level if measure in _COVERAGES else value > level
    return np.where(missed, np.where(liberal, LIBERAL, CONSERVATIVE), "")
