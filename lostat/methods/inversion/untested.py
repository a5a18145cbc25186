"""A table's row for a target that cannot be tested, so that the other targets keep theirs."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.notes import note
from lostat.methods.families.squares import depends_on
from lostat.methods.inversion.route import Findings, Route
from lostat.methods.likelihood.base import UnusableTarget
from lostat.methods.model import FamilyModel
from lostat.methods.parametric.parallel import Workers
from lostat.methods.results import ConfidenceInterval


class Untested:
    """The `Route` of an untestable target: it accepts every possible value, with a note."""

    def __init__(self, model: FamilyModel, data: Any, reason: UnusableTarget) -> None:
        self._model, self._reason = model, str(reason)
        family, target = model.family, model.target
        self._theta = family.fit(family.stack_of(data))[0]
        # A target may be constant only near the fit, as a probability is under separation.
        with np.errstate(all="ignore"):
            is_constant = not depends_on(target, family.start, slice(None))
        whole = family.limits(target) or (-math.inf, math.inf)
        value = float(target(family.start))
        self._limits = ConfidenceInterval(*((value, value) if is_constant else whole))

    def running(self, workers: Workers) -> AbstractContextManager[None]:
        return nullcontext()

    def search(self) -> Findings:
        return Findings(
            pieces=(self._limits,),
            errors=(0.0, 0.0),
            estimate=float(self._model.target(self._theta)),
            parameters=self._theta,
            names=self._model.family.names,
            bootstrap_interval=ConfidenceInterval(math.nan, math.nan),
            statistic_name=self._model.family.statistic_name,
            trials=(),
            simulated=0,
            failed=0,
            diverged=0,
            notes=(note(self._reason),),
        )

    def pvalue(self, value: float) -> float:
        return float(self._limits.low <= value <= self._limits.high)

    def joint_pvalues(self) -> FloatArray:
        return np.empty(0)


def routes_of(models: list[FamilyModel], data: Any, build: Callable[[int], Route]) -> list[Route]:
    """Return ``build(k)`` for each model k. An untestable one gets `Untested`; alone it raises."""
    routes: list[Route] = []
    for index, model in enumerate(models):
        try:
            routes.append(build(index))
        except UnusableTarget as reason:
            if len(models) == 1:
                raise
            routes.append(Untested(model, data, reason))
    return routes
