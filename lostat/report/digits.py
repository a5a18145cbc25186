"""Rounding a column of measures to the digits that their errors support."""

import math

import numpy as np

_MOST_DECIMALS = 7


def decimals(values: np.ndarray, errors: np.ndarray, *, rate: bool) -> int:
    """Return the decimals for a column: enough to show a digit of most Monte Carlo errors."""
    # The error of a constant is rounding alone.
    positive = errors[np.isfinite(errors) & (errors > 1e-14 * np.abs(values))]
    if rate:
        return max(3, _first_digit(np.median(positive))) if len(positive) else 3
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if not len(positive):
        return max(_first_digit(np.median(sizes)) + 2, 0) if len(sizes) else 0
    typical = _first_digit(np.median(positive))
    least = min(_first_digit(np.median(sizes)) + 2, typical + 1) if len(sizes) else 0
    return max(min(_first_digit(positive.min()), typical + 2), least, 0)


def rounded(value: float, places: int, *, significant: int = 3) -> str:
    """Write a number to so many decimals, or with an exponent if that would be unreadable."""
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(value)
    if value and (abs(value) >= 1e7 or (places > _MOST_DECIMALS and abs(value) < 1e-3)):
        return f"{value:.{significant - 1}e}"
    return f"{value:z.{min(places, 15) if value or places <= _MOST_DECIMALS else 0}f}"


def _first_digit(value: float) -> int:
    """The decimal place of a number's first digit; 0.00095 counts as 0.001."""
    return -math.floor(math.log10(value) + 0.025)
