"""Exact order statistics of series that are too long to hold. This module sees arrays only."""

from collections.abc import Callable, Iterable

import numpy as np

_MOST_HELD = 2**20
_SIGN = np.uint64(1 << 63)

Pieces = Callable[[], Iterable[np.ndarray]]


def order_statistics(pieces: Pieces, ranks: np.ndarray, length: int) -> np.ndarray:
    """Return each series' values at these ranks, counted from 0; NaN past its last value.

    `pieces()` yields the series afresh, cut along the last axis, which has `length` in all. NaN
    stands for no value. `ranks` has the series' other axes, and then an axis of its own.
    """
    if length * ranks[..., 0].size > _MOST_HELD:
        return _by_digits(pieces, ranks)
    whole = np.concatenate(list(pieces()), axis=-1)
    whole.sort()
    found = np.take_along_axis(whole, np.minimum(ranks, length - 1), axis=-1)
    return np.where(ranks < length, found, np.nan)


def _by_digits(pieces: Pieces, ranks: np.ndarray) -> np.ndarray:
    """Radix selection: each pass over the series settles the next bits of every answer."""
    left = ranks.reshape(-1, ranks.shape[-1]).astype(np.int64)
    bits = 16 if left.size <= 32 else 8
    known = np.zeros(left.shape, dtype=np.uint64)
    beyond = np.zeros(left.shape, dtype=bool)
    for shift in range(64 - bits, -1, -bits):
        counts = np.zeros((*left.shape, 1 << bits), dtype=np.int64)
        for piece in pieces():
            for row, series in enumerate(piece.reshape(len(left), -1)):
                leading = _sortable(series[~np.isnan(series)]) >> np.uint64(shift)
                digits = (leading & np.uint64((1 << bits) - 1)).astype(np.intp)
                for column, prefix in enumerate(known[row]):
                    matching = digits[leading >> np.uint64(bits) == prefix]
                    counts[row, column] += np.bincount(matching, minlength=1 << bits)
        passed = counts.cumsum(axis=-1) <= left[..., None]
        beyond |= passed[..., -1]
        left -= counts.sum(axis=-1, where=passed)
        known = (known << np.uint64(bits)) | passed.sum(axis=-1).astype(np.uint64)
    found = np.where(known & _SIGN, known ^ _SIGN, ~known).view(np.float64)
    return np.where(beyond, np.nan, found).reshape(ranks.shape)


def _sortable(values: np.ndarray) -> np.ndarray:
    """Map floats to unsigned integers in the same order."""
    raw = np.ascontiguousarray(values, dtype=np.float64).view(np.uint64)
    return np.where(raw & _SIGN, ~raw, raw | _SIGN)
