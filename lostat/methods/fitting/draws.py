"""Drawing by inversion, so that resamples from one seed move together as θ changes."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special
from scipy.interpolate import CubicSpline

from lostat.core.arguments import FloatArray


def open_uniforms(rng: np.random.Generator, shape: tuple[int, ...]) -> FloatArray:
    """Draw uniform numbers that are never 0 or 1."""
    return np.maximum(rng.random(shape), 2.0**-54)


def count_quantiles(law: Any, shapes: Sequence[float], uniforms: FloatArray) -> FloatArray:
    """Return a discrete law's quantiles from a table, which is far quicker than SciPy's search."""
    low, high = np.clip(law.ppf([uniforms.min(), uniforms.max()], *shapes), *law.support(*shapes))
    if not high - low < 20 * uniforms.size:
        return np.asarray(law.ppf(uniforms, *shapes))
    table = law.cdf(np.arange(low, high), *shapes)
    return np.asarray(low + np.searchsorted(table, uniforms), dtype=float)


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
