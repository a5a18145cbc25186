"""Strings, such as the model chosen, summarized by the share of replications that gave each."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from lostat.cube.measures.datasets import Found
from lostat.cube.measures.sample import Box, Sample

# A key with more texts than this holds free text, of which shares say nothing.
MOST_TEXTS = 50

Tally = dict[str, np.ndarray]  # for each text, its count in each cell, method and estimand


def tally(sample: Sample) -> dict[str, Tally]:
    """Count each string under each text key, and stop counting a key that has too many."""
    found: dict[str, Tally] = {key: {} for key in sample.source.arrays.manifest.text_variables}
    for window in sample.windows() if found else ():
        for key, counts in found.items():
            if len(counts) > MOST_TEXTS:
                continue
            codes, texts = pd.factorize(window[key].ravel())
            for code, text in enumerate(texts[: MOST_TEXTS + 2]):
                if text:
                    hits = (codes.reshape(window[key].shape) == code).sum(axis=-1)
                    counts[text] = counts.get(text, 0) + hits
    return found


def joined(
    tallies: Sequence[tuple[Box, Tally]], shape: tuple[int, ...]
) -> tuple[list[str], Found] | None:
    """Merge boxes' tallies into (sorted strings, their shares); None for none, or too many.

    A share is of the replications that gave any string.
    """
    texts = sorted({text for _, counts in tallies for text in counts})
    if not 0 < len(texts) <= MOST_TEXTS:
        return None
    hits = np.zeros((*shape, len(texts)), dtype=np.int64)
    for box, counts in tallies:
        for text, count in counts.items():
            hits[box][..., texts.index(text)] = count
    n = hits.sum(axis=-1, keepdims=True)
    with np.errstate(all="ignore"):
        share = hits / n
        return texts, Found(share, np.sqrt(share * (1 - share) / n), n[..., 0])
