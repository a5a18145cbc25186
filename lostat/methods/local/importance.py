"""Importance sampling: resamples drawn at the estimate serve every trial point (Xiong 2017, §5.2).

The weights are scaled to sum to one, where eq. 5.4 divides by M, so that a probability stays
below one and the density may lack its constant.
"""

from functools import partial

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.notes import note
from lostat.methods.local.search import Search
from lostat.methods.parametric.engine import Engine, Measure
from lostat.methods.parametric.model import Model
from lostat.methods.parametric.stacks import Stack

_SUPPORT_PROBES = 10
_USE_RESAMPLING = "Use method='neighborhood-bootstrap'"


def check_can_reweight(model: Model) -> None:
    """Refuse a model that has no density, or whose support is known to depend on theta."""
    if model.common_support is False:
        raise _support_error(f"that of {type(model).__name__} moves with its parameters")
    if model.log_density is None:
        raise ValueError(f"importance sampling needs a model with a log_density. {_USE_RESAMPLING}")


def check_support(engine: Engine, search: Search) -> None:
    """Refuse trial points that can give data which are impossible at the estimate."""
    if engine.model.common_support:
        return
    at_estimate = partial(engine.log_densities, search.points[0])
    rng = search.rng()
    for theta in search.points[1:]:
        logs = engine.resample(at_estimate, theta, _SUPPORT_PROBES, rng)
        if np.isneginf(logs).any():
            raise _support_error(f"data simulated at {theta} are impossible at {search.points[0]}")


class WeightedResamples:
    """The sorted values of `measure` on resamples at the estimate, with weights for any theta."""

    def __init__(self, engine: Engine, search: Search, measure: Measure, count: int) -> None:
        self._engine, self._centre = engine, search.points[0]
        self._stacks: list[Stack] = []

        def keep(stack: Stack) -> FloatArray:
            """Store a stack of resamples for reweighting, and measure it."""
            self._stacks.append(stack.kept())
            return measure(self._stacks[-1])

        values = engine.resample(keep, self._centre, count, search.rng())
        self.n_failed = int(np.isnan(values).sum())
        self._order = np.argsort(values)[: count - self.n_failed]  # NaN sorts last
        self.values = values[self._order]
        self._base = self._logs(self._centre)
        if not np.isfinite(self._base).all():
            raise ValueError(
                f"log_density is not finite on data simulated at theta = {self._centre}. The "
                "sample may be degenerate, or log_density may not be the density of simulate"
            )

    def _logs(self, theta: FloatArray) -> FloatArray:
        return np.concatenate([self._engine.log_densities(theta, x) for x in self._stacks])

    def weights(self, theta: FloatArray) -> tuple[FloatArray, float]:
        """Return weights that sum to one, in the order of `values`, and their effective size."""
        try:
            logs = self._logs(theta) - self._base
        except (ArithmeticError, ValueError):
            if not self._on_bound(theta):
                raise
            logs = np.full(len(self._base), np.nan)
        # On a bound the law may be degenerate, as it is at a variance or a proportion of zero.
        if not np.isfinite(logs).all() and not self._on_bound(theta):
            if np.isneginf(logs).any():
                raise _support_error(f"data simulated at {self._centre} are impossible at {theta}")
            raise ValueError(f"log_density is NaN or +inf at {theta}; give the model bounds")
        logs = logs[self._order]
        top = logs.max()
        if not np.isfinite(top):
            return np.zeros(len(logs)), 0.0
        weights = np.exp(logs - top)
        total = weights.sum()
        return weights / total, float(total**2 / (weights @ weights))

    def _on_bound(self, theta: FloatArray) -> bool:
        return bool(self._engine.space.on_bound(theta[None])[0])


def collapsed(effective_size: float, count: int) -> bool:
    """Tell whether the importance weights' effective sample size is too small to use."""
    return effective_size < min(count / 10, 1000)


def collapse_notes(resampled: FloatArray) -> tuple[str, ...]:
    """Return a note if any trial point had to be resampled. It has no counts, for tallying."""
    if not resampled.any():
        return ()
    return (
        note(
            "the importance weights collapsed at some trial points (see effective_sample_sizes), "
            "so those were resampled directly; a smaller neighborhood or more resamples avoids it"
        ),
    )


def _support_error(evidence: str) -> ValueError:
    """Return the error for a model whose support depends on theta."""
    return ValueError(
        f"importance sampling needs a common support, but {evidence}. {_USE_RESAMPLING}"
    )
