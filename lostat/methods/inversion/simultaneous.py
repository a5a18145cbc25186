"""One level for several targets together, from the law of their least p-value at the fit."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from lostat.core.arguments import FloatArray


def pvalues_by_rank(statistics: FloatArray, alternative: str) -> FloatArray:
    """Return the p-value of each resample's signed statistic among all; NaN for one that failed."""
    ranks = {
        side: stats.rankdata(sign * statistics, "max", nan_policy="omit")
        for side, sign in (("less", 1), ("greater", -1))
    }
    both = 2 * np.minimum(ranks["less"], ranks["greater"])
    return np.asarray(ranks.get(alternative, both) / max(np.sum(~np.isnan(statistics)), 1))


class LeastPvalue:
    """The law of the least p-value, from each target's p-values for the same resamples."""

    def __init__(self, pvalues: Sequence[FloatArray], seed: int) -> None:
        rng, self._targets = np.random.default_rng([seed, 1, 0]), len(pvalues)
        least = np.ones(len(pvalues[0]))
        for own in pvalues:
            # Ties and failures are spread at random, so that each target counts in full: its
            # p-value may be far less discrete at a limit than it is at the fit.
            filled = np.where(np.isnan(own), rng.random(len(own)), own)
            least = np.minimum(least, _uniform_ranks(filled, rng))
        self._least = np.sort(least)

    def each_level(self, level: float) -> float:
        """Return the level that each target needs. It is between `level` and Bonferroni's."""
        alpha, place = 1 - level, int((1 - level) * len(self._least))
        return 1 - float(np.clip(self._least[place], alpha / self._targets, alpha))

    def adjusted(self, pvalues: FloatArray) -> FloatArray:
        """Return adjusted p-values: the chance of a smaller least p-value, at most Bonferroni's."""
        shares = np.searchsorted(self._least, pvalues) / len(self._least)
        return np.asarray(np.clip(shares, pvalues, np.minimum(self._targets * pvalues, 1)))


def _uniform_ranks(values: FloatArray, rng: np.random.Generator) -> FloatArray:
    """Return the ranks scaled to between 0 and 1, with ties broken at random."""
    order = np.lexsort((rng.random(len(values)), values))
    return np.asarray((np.argsort(order) + 0.5) / len(values))
