"""The wild restricted bootstrap of a linear contrast's robust t statistic, at every value at once.

The residuals of the fit with the contrast held are linear in its distance from the estimate. So a
resample's t is a line over the root of a quadratic, and five numbers give it at any value.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from lostat.core.arguments import FloatArray
from lostat.methods.families.regressions.robust import Robust
from lostat.methods.likelihood.base import Target, UnusableTarget

_MOST_NUMBERS = 2**19


def linear_form(target: Target, theta: FloatArray, steps: FloatArray) -> FloatArray:
    """Return the weights of a target that is linear in the coefficients, which vary by `steps`."""
    moves = np.eye(len(theta))[:-1] * np.append(steps, 0.0)
    scores = np.random.default_rng(0).standard_normal((12, len(theta)))
    scores *= np.geomspace(0.1, 1e3, len(scores))[:, None]
    others = theta + scores[:, :-1] @ moves
    others[:, -1] *= np.exp(np.tanh(scores[:, -1]))
    with np.errstate(all="ignore"):
        centre, found = target(theta), target(others)
        rises = target(theta + moves) - centre
        misses = np.abs(found - centre - scores[:, :-1] @ rises)
    allowed = 1e-9 * (np.abs(scores[:, :-1]) @ np.abs(rises) + abs(centre))
    if not (misses <= allowed).all():
        raise UnusableTarget(
            "with robust errors the target must be a coefficient, or linear in the coefficients. "
            "For an increasing function of one, transform its limits; for a ratio a / b, test "
            "a - value * b = 0"
        )
    if not rises.any():
        raise UnusableTarget("the target does not change with the parameters")
    return np.asarray(rises / steps)


@dataclass(frozen=True)
class WildSampler:
    """Simulates one chunk of resamples. It is what workers receive.

    The first axis of `effects`, `scores` and `coordinates` holds the value at the estimate and the
    change for each robust standard error from it. The second runs over clusters. They are what the
    cluster's residuals add to the estimate, to its own score, and to the fit's coordinates. `pulls`
    turn those coordinates into the scores.
    """

    family: Robust
    seed: int
    effects: FloatArray
    scores: FloatArray
    coordinates: FloatArray
    pulls: FloatArray

    def __call__(self, first: int, size: int) -> FloatArray:
        """Return shape (5, size): two terms of each t's numerator, then three of its variance."""
        weights = self.family.weights(np.random.default_rng([self.seed, first]), size)
        at, per = weights * self.scores[:, None] - weights @ self.coordinates @ self.pulls.T
        terms = [np.einsum("ij,ij->i", *pair) for pair in ((at, at), (at, per), (per, per))]
        return np.vstack([self.effects @ weights.T, terms])

    def chunks(self, count: int) -> list[tuple[int, int]]:
        most = max(_MOST_NUMBERS // self.family.count, 1)
        return [(first, min(most, count - first)) for first in range(0, count, most)]


def wild_sampler(
    family: Robust, residuals: FloatArray, influence: FloatArray, seed: int, *, is_held: bool
) -> tuple[WildSampler, float]:
    """Return the sampler of the estimate ``influence @ y``, and its robust standard error.

    The error has no correction for degrees of freedom, which would scale every t alike. The
    residuals are inflated by the leverages of the held fit, or else by those of the fit itself.
    """
    n, basis = len(residuals), family.basis
    summing = sparse.csr_array((np.ones(n), (np.arange(n), family.clusters)))
    scoring = family.inflated(influence, basis, family.power_in_t)
    error = float(np.linalg.norm((scoring * residuals) @ summing))
    if error <= 1e-9 * np.linalg.norm(influence) * np.linalg.norm(residuals) / np.sqrt(n):
        raise UnusableTarget(
            "the target's robust standard error is zero, since the fit leaves no residual in the "
            "clusters that it rests on. It needs at least two treated or two untreated clusters"
        )
    along = influence / (influence @ influence)
    free = basis @ linalg.null_space([influence @ basis]) if is_held else basis
    held = family.inflated(np.array([residuals / error, along]), free, family.power_in_resamples)
    return WildSampler(
        family,
        seed,
        effects=(held * influence) @ summing,
        scores=(held * scoring) @ summing,
        coordinates=np.array([summing.T @ (basis * part[:, None]) for part in held]),
        pulls=summing.T @ (basis * scoring[:, None]),
    ), error


def resampled_ts(terms: FloatArray, observed: float) -> FloatArray:
    """Return the resamples' t at the value where the data's is `observed`."""
    variances = terms[2] + observed * (2 * terms[3] + observed * terms[4])
    return np.asarray((terms[0] + observed * terms[1]) / np.sqrt(np.maximum(variances, 1e-200)))
