"""Importance sampling: resamples drawn at the estimate serve every trial point (Xiong 2017, §5.2).

The weights are scaled to sum to one, where eq. 5.4 divides by M, so that a probability stays
below one and the density may lack its constant.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.notes import note
from lostat.methods.local.search import Search
from lostat.methods.parametric.model import Model

_SUPPORT_PROBES = 10
_USE_RESAMPLING = "Use method='neighborhood-bootstrap'"


def check_can_reweight(model: Model) -> None:
    """Refuse a model that has no density, or that knows its support to move."""
    if model._common_support is False:
        raise _support_moves(f"that of {type(model).__name__} moves with its parameters")
    if model.log_density is None:
        raise ValueError(f"importance sampling needs a model with a log_density. {_USE_RESAMPLING}")


def check_support(model: Model, search: Search) -> None:
    """Refuse trial points that give data which the estimate cannot: no weight would show it."""
    if model._common_support:
        return
    at_estimate = partial(model._log_densities, search.points[0])
    rng = search.rng()
    for theta in search.points[1:]:
        logs = model._resample(at_estimate, theta, search.data, _SUPPORT_PROBES, rng)
        if np.isneginf(logs).any():
            raise _support_moves(f"data simulated at {theta} are impossible at {search.points[0]}")


class WeightedResamples:
    """The sorted values of `measure` on resamples at the estimate, with weights for any theta."""

    def __init__(
        self, model: Model, search: Search, measure: Callable[[Any, int], FloatArray], count: int
    ) -> None:
        self._model, self._centre = model, search.points[0]
        self._space = model._space(self._centre, search.data)
        self._stacks: list[tuple[Any, int]] = []

        def keep(stack: Any, size: int) -> FloatArray:
            self._stacks.append((stack if model.vectorized else list(stack), size))
            return measure(*self._stacks[-1])

        values = model._resample(keep, self._centre, search.data, count, search.rng())
        self._order = np.argsort(values)
        self.values = values[self._order]
        self._base = self._logs(self._centre)
        if not np.isfinite(self._base).all():
            raise ValueError(
                f"log_density is not finite on data simulated at theta = {self._centre}. The "
                "sample may be degenerate, or log_density may not be the density of simulate"
            )

    def _logs(self, theta: FloatArray) -> FloatArray:
        return np.concatenate([self._model._log_densities(theta, *pair) for pair in self._stacks])

    def weights(self, theta: FloatArray) -> tuple[FloatArray, float]:
        """Return weights that sum to one, in the order of `values`, and their effective size."""
        try:
            logs = self._logs(theta) - self._base
        except (ArithmeticError, ValueError):
            if not self._on_bound(theta):
                raise
            logs = np.full(len(self.values), np.nan)
        # On a bound the law may be degenerate, as it is at a variance or a proportion of zero.
        if not np.isfinite(logs).all() and not self._on_bound(theta):
            if np.isneginf(logs).any():
                raise _support_moves(f"data simulated at {self._centre} are impossible at {theta}")
            raise ValueError(f"log_density is NaN or +inf at {theta}; give the model bounds")
        top = logs.max()
        if not np.isfinite(top):
            return np.zeros(len(logs)), 0.0
        weights = np.exp(logs - top)[self._order]
        total = weights.sum()
        return weights / total, float(total**2 / (weights @ weights))

    def _on_bound(self, theta: FloatArray) -> bool:
        return bool(self._space.on_bound(theta[None])[0])


def collapsed(effective_size: float, count: int) -> bool:
    """Tell whether too few of the resamples carry the weight."""
    return effective_size < min(count / 10, 1000)


def collapse_notes(resampled: FloatArray) -> tuple[str, ...]:
    """Warn if any trial point had to be resampled. The text has no counts, so studies tally it."""
    if not resampled.any():
        return ()
    return (
        note(
            "the importance weights collapsed at some trial points (see effective_sample_sizes), "
            "so those were resampled directly; a smaller neighborhood or more resamples avoids it"
        ),
    )


def _support_moves(evidence: str) -> ValueError:
    return ValueError(
        f"importance sampling needs a common support, but {evidence}. {_USE_RESAMPLING}"
    )
