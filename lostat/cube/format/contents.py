"""A word of flags for each result, which says what was stored with it.

`status` is written after the values, but a copy made during a run can hold them in the other
order. A blank would then pass for a value that the method left out. The flags tell them apart.
"""

from collections.abc import Mapping

import numpy as np

from lostat.cube.format.layout import MESSAGES, SECONDS
from lostat.cube.format.manifest import Manifest
from lostat.cube.format.names import FAILED, OK

RECORDED, WARNED = 1, 2
_FIRST_NUMBER, _FIRST_TEXT, _END = 5, 53, 63


def flags(manifest: Manifest) -> dict[str, int]:
    """Return the bit mask of each array, by path. Keys for which no bit is left have none."""
    bits = {MESSAGES: 2, SECONDS: 3} | ({"truth": 4} if manifest.truth_varies_by else {})
    bits |= dict(zip(manifest.variables, range(_FIRST_NUMBER, _FIRST_TEXT), strict=False))
    bits |= dict(zip(manifest.text_variables, range(_FIRST_TEXT, _END), strict=False))
    return {path: 1 << bit for path, bit in bits.items()}


def contents(
    known: Mapping[str, int], status: np.ndarray, values: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Return each result's bit flags, which say which arrays hold a value for it.

    `known` is from `flags`. Each of `values` has the axes of `status` first.
    """
    words = np.full(status.shape, RECORDED, dtype=np.int64)
    for path in known.keys() & values.keys():
        np.bitwise_or(words, known[path], out=words, where=present(values[path], status.ndim))
    if MESSAGES in values:
        words[has_warning(values[MESSAGES])] |= WARNED
    words[(status != OK) & (status != FAILED)] = 0
    return words


def present(values: np.ndarray, ndim: int) -> np.ndarray:
    """Tell which results have a value, for any estimand."""
    found = values != "" if values.dtype.kind in "OUT" else ~np.isnan(values)
    return np.asarray(found.any(axis=-1) if found.ndim > ndim else found)


def has_warning(messages: np.ndarray) -> np.ndarray:
    """Tell which results' messages hold a warning. JSON escapes the quotes inside a text."""
    found = np.asarray(messages != "")
    found[found] = ['["warning", ' in text for text in messages[found]]
    return found
