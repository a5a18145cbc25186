"""The largest cell probability of a multinomial distribution (Xiong 2017, §6.1)."""

import hashlib
import math
from collections.abc import Hashable, Sequence
from functools import lru_cache
from threading import Lock
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lostat.core.arguments import FloatArray, finite_array
from lostat.methods.local.designs import Grid
from lostat.methods.local.neighborhoods import FixedBox, ShrinkingBox
from lostat.methods.local.search import apart_from
from lostat.methods.model import Model
from lostat.methods.parametric.caching import SymmetricModel
from lostat.methods.parametric.engine import Engine
from lostat.models.multinomial.defaults import Extremes, WilsonBox
from lostat.models.multinomial.exact import ExactInterval, exact_interval
from lostat.models.multinomial.largest_count import extreme_pivots, largest_count_quantiles

# Studies meet the same sorted counts again and again. The cache holds this many quantiles.
_CACHED_QUANTILES = 8_000_000
# With more cells than this, sorted counts seldom repeat.
_CACHED_CELLS = 10
# A larger grid takes long enough to be worth spreading over workers, which the cache forgoes.
_CACHED_GRID = 10_000


class MultinomialMax(Model, SymmetricModel):
    """The largest cell probability, from the counts of a multinomial sample.

    The parameters are the k probabilities, estimated under Jeffreys's prior as
    ``(counts + 1/2) / (n + k/2)``. The pivot's quantiles come from the exact law of the largest
    count, unless n is so large that resampling is cheaper. Intervals are clipped to [1/k, 1].

    References
    ----------
    Xiong, S. (2017). Local optimization-based statistical inference. *Electronic Journal of
    Statistics* 11, 2295–2320, §6.1.

    Examples
    --------
    >>> import lostat
    >>> result = lostat.loci([14, 6, 5, 3, 2], lostat.models.MultinomialMax(), rng=1)
    >>> round(result.estimate, 4)
    0.4462
    """

    vectorized = True
    on_simplex = True
    default_neighborhood = WilsonBox()
    default_design = Extremes()
    releases_gil = True

    def __init__(self) -> None:
        super().__init__()

    def fit(self, counts: NDArray[np.int64]) -> FloatArray:
        """Return the probabilities' posterior means under Jeffreys's prior."""
        return (counts + 0.5) / (counts.sum(axis=-1, keepdims=True) + counts.shape[-1] / 2)

    def simulate(
        self,
        theta: FloatArray,
        counts: NDArray[np.int64],
        rng: np.random.Generator,
        size: int,
        n: int | None = None,
    ) -> NDArray[np.int64]:
        """Draw `size` vectors of counts, each with the data's total, or `n`."""
        return rng.multinomial(n or self.sample_size(counts), theta, size)

    def target(self, theta: FloatArray) -> FloatArray:
        return theta.max(axis=-1)

    def target_bounds(self, counts: NDArray[np.int64]) -> tuple[float, float]:
        return 1 / len(counts), 1.0

    def sample_size(self, counts: NDArray[np.int64]) -> int:
        return int(np.add.reduce(counts))

    def log_density(self, theta: FloatArray, counts: NDArray[np.int64]) -> FloatArray:
        """Return the multinomial log probability of each vector of counts."""
        from scipy.special import gammaln, xlogy

        terms = xlogy(counts, theta) - gammaln(counts + 1)
        return gammaln(counts.sum(axis=-1) + 1) + terms.sum(axis=-1)

    def exact_interval(
        self, counts: Any, *, confidence_level: float = 0.95, alternative: str = "two-sided"
    ) -> ExactInterval:
        """Return an interval whose coverage is at least the level at every probability vector.

        It draws no random numbers.

        Parameters
        ----------
        counts : array_like, shape (k,)
            The count in each cell.
        confidence_level, alternative
            As in `lostat.loci`.

        References
        ----------
        Rinott (1973), for the probability vectors at which the tests are least favourable.

        Examples
        --------
        >>> MultinomialMax().exact_interval([14, 6, 5, 3, 2]).confidence_interval
        ConfidenceInterval(low=0.242929, high=0.656745)
        """
        return exact_interval(self.coerce_data(counts), confidence_level, alternative)

    def pivot_quantiles(
        self,
        points: FloatArray,
        data: Any,
        probabilities: FloatArray,
        *,
        n_resamples: int,
        rng: np.random.Generator,
        n: int | None = None,
    ) -> FloatArray:
        """Return the pivot's quantiles, exactly unless resampling is cheaper."""
        points = np.asarray(points, np.float64)
        n, k = n or self.sample_size(data), points.shape[1]
        if not _exact_is_cheaper(n, k, n_resamples):
            return super().pivot_quantiles(
                points, data, probabilities, n_resamples=n_resamples, rng=rng, n=n
            )
        # The pivot falls as the largest count rises, so its t quantile is at the count's 1 - t.
        ordered = np.sort(points, axis=1)
        counts = _CACHE.quantiles(ordered, n, 1 - np.asarray(probabilities, np.float64))
        return ordered[:, -1:] - (counts + 0.5) / (n + k / 2)

    def quantiles_are_exact(self, data: Any, n_resamples: int) -> bool:
        return _exact_is_cheaper(self.sample_size(data), len(data), n_resamples)

    def cache_key(
        self, data: Any, n_resamples: int, neighborhood: Any = None, design: Any = None
    ) -> Hashable | None:
        """Return the options and the sorted counts, if they alone decide the interval."""
        counts = sorted(data.tolist())
        k = len(counts)
        # A subclass, or a replaced function, may tell the cells apart.
        if type(self) is not MultinomialMax or vars(self) or k > _CACHED_CELLS:
            return None
        is_symmetric = neighborhood is None or (
            type(neighborhood) in (FixedBox, ShrinkingBox) and type(neighborhood.delta) is float
        )
        is_fixed = design is None or (type(design) is Grid and design.levels**k <= _CACHED_GRID)
        if is_symmetric and is_fixed and _exact_is_cheaper(sum(counts), k, n_resamples):
            return neighborhood, design, *counts
        return None

    def extreme_pivots(
        self,
        data: Any,
        probabilities: list[float],
        signs: Sequence[float],
        neighborhood: Any,
        design: Any,
    ) -> tuple[float, list[float], list[float]] | None:
        """Return (estimate, pivot quantiles at the fit, the most extreme at any trial point).

        It is None if there is no trial point but the fit.
        """
        engine = Engine(self, data)
        engine.theta = theta = self.fit(data)
        no_rng: Any = None  # `cache_key` accepts no neighborhood or design that draws
        box = (neighborhood or self.default_neighborhood).box(engine, no_rng)
        others = apart_from(theta, (design or self.default_design).on_simplex(box, no_rng), box)
        if not len(others):
            return None
        points = np.sort(np.ascontiguousarray(np.concatenate([theta[None], others])))
        pivots = extreme_pivots(points, engine.size, probabilities, signs)
        return points.item(0, -1), *pivots

    def works_at(self, theta: FloatArray) -> bool:
        return True

    def coerce_data(self, data: Any) -> NDArray[np.int64]:
        """Check the counts, and return them as integers."""
        counts = data
        if not (type(data) is np.ndarray and data.dtype == np.int64 and data.ndim == 1):
            values = finite_array("the counts", data)
            if (values != np.floor(values)).any() or np.abs(values).sum() > 2**53:
                raise ValueError(f"the counts must be whole numbers below 2^53; got {values}")
            counts = values.astype(np.int64)
        if len(counts) < 2:
            raise ValueError(f"the counts must cover at least two cells; got {counts}")
        if counts[counts.argmin()] < 0 or not np.count_nonzero(counts):  # quicker than min and any
            raise ValueError(f"the counts must not be negative, or all zero; got {counts}")
        return counts


def _exact_is_cheaper(n: int, k: int, n_resamples: int) -> bool:
    """Tell whether the exact law costs less than resampling.

    A trial point costs about n sqrt(k) steps exactly, and k for each resample.
    """
    return n <= math.sqrt(k) * max(n_resamples, 1000)


class _QuantileCache:
    """A cache of the largest count's quantiles at whole sets of trial points."""

    def __init__(self) -> None:
        self._entries: dict[tuple[Any, ...], NDArray[np.int32]] = {}
        self._held = 0
        self._lock = Lock()

    def quantiles(self, points: FloatArray, n: int, levels: FloatArray) -> NDArray[np.int32]:
        """Return a row of quantiles for each point, whose probabilities are sorted."""
        if len(points) == 1:
            return self._ordered(points, n, levels)
        # Any order of the rows is right; this one is the same for permuted counts.
        order = (points @ _row_weights(points.shape[1])).argsort()
        result = np.empty((len(points), len(levels)), np.int32)
        result[order] = self._ordered(points.take(order, axis=0), n, levels)
        return result

    def _ordered(self, points: FloatArray, n: int, levels: FloatArray) -> NDArray[np.int32]:
        """Look up the quantiles of the points in this order, or compute and keep them."""
        points = np.ascontiguousarray(points)
        key = (n, points.shape, levels.tobytes(), hashlib.sha256(points.data).digest())
        found = self._entries.get(key)
        if found is None:
            if points.min() < 0 or np.abs(points.sum(axis=1) - 1).max() > 1e-8:
                raise ValueError("trial points must be probabilities that sum to one")
            found = largest_count_quantiles(points, n, levels).astype(np.int32)
            with self._lock:
                if self._held > _CACHED_QUANTILES:
                    self._entries, self._held = {}, 0
                self._entries[key] = found
                self._held += found.size + 100  # an entry's overhead, in quantiles
        return found


@lru_cache(maxsize=16)
def _row_weights(k: int) -> FloatArray:
    """Return weights whose products with different rows are unlikely to tie."""
    return np.sqrt(np.arange(2.0, k + 2))


_CACHE = _QuantileCache()
