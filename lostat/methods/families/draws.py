"""Drawing by inversion, so that resamples from one seed move together as θ changes."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline
from scipy.stats import qmc

from lostat.core.arguments import FloatArray

# Further columns are plain random numbers: Sobol's gain nothing there, and are slow to scramble.
_SOBOL_COLUMNS = 128


def open_uniforms(rng: np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
    """Draw uniform numbers that are never 0 or 1."""
    return np.maximum(rng.random(shape), 2.0**-54)


def count_quantiles(law: Any, shapes: Sequence[Any], uniforms: FloatArray) -> FloatArray:
    """Return a discrete law's quantiles from a table, which is far quicker than SciPy's search.

    The shapes are numbers, or have an entry for each column of the uniforms.
    """
    if all(np.size(shape) == 1 for shape in shapes) and uniforms.shape[1] > 1:
        return count_quantiles(law, shapes, uniforms.reshape(-1, 1)).reshape(uniforms.shape)
    extremes = [uniforms.min(axis=0), uniforms.max(axis=0)]
    low, high = np.clip(law.ppf(extremes, *shapes), *law.support(*shapes))
    if not (high - low).sum() < 20 * uniforms.size:
        return np.asarray(law.ppf(uniforms, *shapes))
    ends = np.cumsum(widths := (high - low).astype(np.intp))
    counts = np.arange(ends[-1]) + np.repeat(high - ends, widths)
    table = law.cdf(counts, *(np.repeat(x + np.zeros(len(low)), widths) for x in shapes))
    found = map(np.searchsorted, np.split(table, ends[:-1]), uniforms.T)
    return np.asarray(low + np.column_stack(list(found)))


def gamma_quantiles(shape: float, scores: FloatArray) -> FloatArray:
    """Return the standard gamma law's quantiles at normal scores; many come from a spline."""
    nodes = np.linspace(-8.0, 8.0, 321)
    if scores.size > 4 * len(nodes) and shape > 0.1:
        return np.exp(CubicSpline(nodes, np.log(gamma_quantiles(shape, nodes)))(scores))
    tails, upper = special.ndtr(-np.abs(scores)), scores > 0
    quantiles = np.empty(scores.shape)
    quantiles[upper] = special.gammainccinv(shape, tails[upper])
    quantiles[~upper] = special.gammaincinv(shape, tails[~upper])
    return quantiles


class SobolNumbers:
    """A stand-in for a generator: its first draw is rows of one scrambled Sobol sequence.

    Its later columns, and any further arrays such as censoring times, come from the ordinary `rng`.
    """

    def __init__(self, seed: int, first: int, rng: np.random.Generator) -> None:
        self._seed, self._first, self._rng, self._is_used = seed, first, rng, False

    def random(self, shape: tuple[int, int]) -> FloatArray:
        if self._is_used:
            return self._rng.random(shape)
        self._is_used = True
        engine = qmc.Sobol(min(shape[1], _SOBOL_COLUMNS), bits=53, rng=self._seed)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)  # the size need not be a power of two
            points = engine.random(self._first + shape[0])[self._first :]
        return np.hstack([points, self._rng.random((shape[0], shape[1] - engine.d))])

    def standard_normal(self, shape: tuple[int, int]) -> FloatArray:
        return np.asarray(special.ndtri(np.maximum(self.random(shape), 2.0**-54)))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._rng, name)
