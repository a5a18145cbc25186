"""`lostat.interval` for a model with a likelihood: the profile, at a simulated cut-off.

The statistic is the signed root of the likelihood ratio. It does not depend on the parameters
chosen, and its law barely depends on the nuisance values, so a few trial points serve any model.
"""

import copy
import math
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.notes import note
from lostat.methods.inversion.root_sampling import TIE, RootSampler
from lostat.methods.inversion.root_search import RootSearch
from lostat.methods.inversion.root_tests import RootTests
from lostat.methods.inversion.route import Findings, Request, Route
from lostat.methods.inversion.simulation import each_warning_once
from lostat.methods.inversion.simulators import check_size, mismatch_notes
from lostat.methods.inversion.simultaneous import pvalues_by_rank
from lostat.methods.inversion.untested import routes_of
from lostat.methods.likelihood import sets
from lostat.methods.likelihood.base import Coordinate
from lostat.methods.likelihood.maxima import Maxima
from lostat.methods.likelihood.profile import Profile
from lostat.methods.model import FamilyModel
from lostat.methods.parametric import bootstrap, screening
from lostat.methods.parametric.engine import Engine
from lostat.methods.parametric.parallel import Workers
from lostat.methods.results import ConfidenceInterval, Pieces

_MANY_PIECES = 5


class RootRoute:
    """Inverts the simulated likelihood ratio test of one target, on data from `coerce_data`."""

    def __init__(self, model: FamilyModel, data: Any, maxima: Maxima, request: Request) -> None:
        self.model, self.data, self.request, family = model, data, request, model.family
        limits = model.target_bounds or family.limits(model.target) or (None, None)
        low, high = (
            x if x is not None else s * math.inf for x, s in zip(limits, (-1, 1), strict=True)
        )
        self.profile = profile = Profile(maxima, model.target, (low, high))
        # Workers get a placeholder for the constraint's function, which refers to the profile.
        constraint = replace(profile.constraint, function=np.add)
        sampler = RootSampler(
            family,
            data,
            model.target,
            constraint,
            maxima.likelihood.columns,
            maxima.likelihood.box,
            request,
        )
        self.tests = RootTests(profile, sampler)

    def running(self, workers: Workers) -> AbstractContextManager[None]:
        return self.tests.running(workers)

    def search(self) -> Findings:
        search, tests, family = RootSearch(self.tests), self.tests, self.model.family
        pieces = search.run()
        self._check_failures()
        theta, estimate = self.profile.maxima.theta, sets.estimate(self.profile)
        if family.has_own_fit:
            notes = [*family.fit_notes(self.data, self._own_fit)]
            if not np.isnan(self._own_fit).any():
                theta = self._own_fit
                own = float(self.model.target(theta))
                # A function of estimates that diverge together may still be known, as an LD50 is.
                is_plain = np.isfinite(theta).all() or isinstance(self.model.target, Coordinate)
                estimate = own if is_plain or math.isinf(own) else estimate
        else:
            notes, theta = [*family.notes_on(self.profile.maxima)], family.reported(theta.copy())
            if estimate == self.profile.estimate:
                estimate = float(self.model.target(theta))
        if family.is_written:
            notes += mismatch_notes(family, self.data, self.profile.maxima)
        if len(pieces) > 1 and self.profile.has_twin_peaks:
            notes.append(
                "the likelihood has equally high peaks with different targets, so the data cannot "
                "choose among the pieces; bounds can"
            )
        if len(pieces) > _MANY_PIECES:
            notes.append(
                f"the set is in {len(pieces)} pieces. Unless the likelihood has as many peaks, "
                "fits were lost in rounding, and the set may go on beyond them"
            )
        if not search.is_settled:
            notes.append("the search for a limit did not settle, so it is less precise than stated")
        if any(not test.usable for test in tests.by_value.values()):
            notes.append(
                "most resamples failed at some values, so the cut-off there is borrowed from "
                "other values or from the normal law; see trials"
            )
        if not pieces and math.isinf(estimate):
            notes.append("the test rejects every finite value")
            pieces = (ConfidenceInterval(estimate, estimate),)
        elif not pieces:
            notes.append(
                "the test rejects every value but perhaps a bound, so the data may not follow the "
                "model; the interval is cut to the nearest value"
                + ". Check that simulate draws from the likelihood's law"
                * family.is_written
            )
            nearest = float(self.profile.values[search.excess().argmin()])
            pieces = (ConfidenceInterval(nearest, nearest),)
        return Findings(
            pieces=self._opened(pieces),
            errors=search.errors(),
            estimate=estimate,
            parameters=theta,
            names=family.names,
            bootstrap_interval=partial(_basic_bootstrap, self.model, self.data, self.request),
            statistic_name=family.statistic_name,
            trials=tests.trial_points(),
            simulated=tests.simulated,
            failed=tests.failed,
            diverged=0,
            notes=tuple(map(note, notes)),
        )

    def pvalue(self, value: float) -> float:
        profile, sides = self.profile, self.tests.sides
        if profile.maxima.is_irregular:  # only the whole profile shows the highest peak
            profile.scan(3.5)
        low, high = profile.limits
        height = profile.statistic(value) if low <= value <= high else math.inf
        if math.isinf(height):
            return float(sides == (np.sign(value - profile.estimate),))
        if math.isnan(height):  # the arithmetic fails there, which rules out nothing
            return 1.0
        (test,) = self.tests.run({value: True})
        if not test.usable:
            raise _failure(test.value, test.laws[0].error)
        return test.pvalue(sides)

    def joint_pvalues(self) -> FloatArray:
        roots = self.tests.roots_at_fit()
        return pvalues_by_rank(np.round(roots / TIE), self.request.alternative)

    @cached_property
    def _own_fit(self) -> FloatArray:
        """The observed data's fit by the family's own method."""
        family = self.model.family
        return family.fit(family.stack_of(self.data))[0]

    def _opened(self, pieces: Pieces) -> Pieces:
        """Extend a one-sided set of one piece to the end of the target's range on its open side."""
        first, last = pieces[0], pieces[-1]
        if self.request.alternative == "less" and len(pieces) == 1:
            return (ConfidenceInterval(self.profile.limits[0], first.high),)
        if self.request.alternative == "greater" and len(pieces) == 1:
            return (ConfidenceInterval(last.low, self.profile.limits[1]),)
        return pieces

    def _check_failures(self) -> None:
        """Raise if no tested value could be simulated and fitted."""
        tests = list(self.tests.by_value.values())
        if tests and not any(test.usable for test in tests):
            raise _failure(tests[0].value, tests[0].laws[0].error)


def root_routes(data: Any, models: list[FamilyModel], request: Request) -> list[Route | None]:
    """Check and fit some models that differ in their target alone, and return the route of each.

    A target that is not smooth, such as a whole number or a maximum, gets None.
    """
    family, original = models[0].family, models[0].coerce_data(data)
    data = screening.own_copy(original) if family.is_written else original
    if family.is_written:
        screening.check_missing(data)
    maxima = [family.maxima(data, model.target) for model in models]
    if family.is_written:
        theta, fitted = maxima[0].usable_theta, copy.copy(models[0])
        fitted.fit = lambda data: theta[None] if family.vectorized else theta
        fitted.fit_notes = lambda data, theta: ()  # type: ignore[method-assign]
        screening.check_simulate(Engine(fitted, data), theta)
        screening.check_unchanged(data, original)
        check_size(family, theta, data)
    routes = routes_of(models, data, lambda k: RootRoute(models[k], data, maxima[k], request))
    return [None if isinstance(x, RootRoute) and not _can_hold(x.profile) else x for x in routes]


def _can_hold(profile: Profile) -> bool:
    """Tell whether the target is smooth enough for fits to hold it at a value."""
    is_stepped = len(profile.maxima.stepped()) > 0  # then only this route moves the resamples' fits
    if is_stepped and not profile.has_slopes:
        raise ValueError(
            "the target and the likelihood are both step functions. Leave the target unrounded, "
            "or write a Model with your own fit"
        )
    return is_stepped or (profile.has_slopes and not profile.has_kink)


def _failure(value: float, error: Exception | None) -> Exception:
    """Return the error for a value at which most fits fail: the model's own, if it raised."""
    return error or RuntimeError(
        f"most of the data sets simulated at the value {value:g} could not be fitted. Check that "
        "the simulator and the likelihood are of the same law, and that its maximum exists"
    )


def _basic_bootstrap(model: FamilyModel, data: Any, request: Request) -> ConfidenceInterval:
    """Return the basic bootstrap interval, or NaN limits if there is none."""
    options: dict[str, Any] = {
        "confidence_level": request.level,
        "alternative": request.alternative,
    }
    try:
        with each_warning_once(0):
            found = bootstrap.interval(
                data, model, n_resamples=request.count, rng=request.seed, **options
            )
    except ValueError:  # the estimate is infinite
        return ConfidenceInterval(math.nan, math.nan)
    return ConfidenceInterval(*found.confidence_interval)
