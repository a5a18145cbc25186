"""The family of a log likelihood and a simulator that a user has written."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.families.base import Family, read_start, start_box
from lostat.methods.families.distributions import hooks
from lostat.methods.likelihood.base import Target
from lostat.methods.likelihood.broadcasting import LAYOUTS, Vectors
from lostat.methods.likelihood.written import WrittenLikelihood, WrittenTarget
from lostat.methods.parametric.model import lists_as_arrays
from lostat.methods.parametric.stacks import Stack


class Written(Family):
    """The family of `Model.from_likelihood`: a user's log likelihood and simulator."""

    is_written = True

    def __init__(
        self,
        log_likelihood: Callable[[Any, Any], Any],
        simulate: Callable[..., Any],
        start: Any,
        bounds: Any,
        vectorized: bool,
    ) -> None:
        for name, function in (("log_likelihood", log_likelihood), ("simulate", simulate)):
            if not callable(function):
                raise TypeError(f"{name} must be a function; got {function!r}")
        self.names, self.start, self.bounds = read_start(start, bounds)
        self._log_likelihood, self._simulate = log_likelihood, simulate
        self.vectorized = self.is_quick = vectorized

    def coerce_data(self, data: Any) -> Any:
        return lists_as_arrays(data)

    def likelihood(self, stack: Any, target: Target | None = None) -> WrittenLikelihood:
        data_sets = Stack(stack, 0, True) if self.vectorized else stack
        box = start_box(self)
        return WrittenLikelihood(self._terms, data_sets, self.present, self.start, box)

    def _terms(self, theta: Any, data: Any) -> Any:
        """Call the user's log likelihood, so that ``logpdf(…).sum()`` sums for each θ apart."""
        if not isinstance(theta, Vectors):
            return self._log_likelihood(theta, data)
        with hooks.keeping(Vectors), hooks.quick_freezing():
            return self._log_likelihood(theta, data)

    def simulate(self, theta: FloatArray, data: Any, rng: np.random.Generator, size: int) -> Any:
        named = self.present(np.array(theta, float), "one")
        if self.vectorized:
            return self._simulate(named, data, rng, size)
        return [lists_as_arrays(self._simulate(named, data, rng)) for _ in range(size)]

    def written_target(self, function: Callable[[Any], Any]) -> Target:
        try:
            return super().written_target(function)
        except IndexError:
            if not self.vectorized:
                raise
        # It was written for a stack, as the target of any vectorized Model is.
        return WrittenTarget(function, self._as_table, self.start, self.bounds, ("table", *LAYOUTS))

    def _as_table(self, thetas: FloatArray, layout: Any) -> Any:
        """Present θ as rows of a table, for a target that indexes it as ``theta[:, 0]``."""
        return self.present(np.atleast_2d(thetas), "table")
