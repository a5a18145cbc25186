"""The model of a sample from one of SciPy's distributions."""

import copy
from collections.abc import Mapping
from operator import methodcaller
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.fitting.distributions import checks, hooks, samples
from lostat.methods.fitting.distributions.chances import ChanceRoot, tail_of
from lostat.methods.fitting.distributions.estimation import Estimator
from lostat.methods.fitting.distributions.family import Family
from lostat.methods.fitting.distributions.ratios import SignedRoot, signed_root_for
from lostat.methods.fitting.targets import Coordinate, Stacked, read_target
from lostat.methods.parametric.model import Model


class Distribution(Model):
    """θ is the free parameters, in SciPy's order."""

    vectorized = True

    def __init__(self, distribution: Any, target: Any, fixed: Mapping[str, float] | None) -> None:
        self.family = family = Family(distribution, fixed)
        self.estimator = Estimator(family)
        checks.check_family(family, self.estimator.spacings)
        if isinstance(target, str) and target in family.fixed and target in (fixed or {}):
            raise ValueError(f"the target {target!r} is fixed, so there is nothing to estimate")
        named = {name: Coordinate(index) for index, name in enumerate(family.names)}
        super().__init__(
            names=family.names,
            bounds=family.bounds,
            constraint=family.is_valid if len(family.shapes) > 1 else None,
            target=read_target(target, named, _Freezer(family)),
        )
        if isinstance(target, str):
            self.target_bounds = family.bounds[family.names.index(target)]
        elif tail_of(self.target):
            self.target_bounds = (0, 1)

    def __repr__(self) -> str:
        return f"Model.from_scipy({self.family.name}, names={self.names!r})"

    def coerce_data(self, data: Any) -> np.ndarray:
        sample = samples.read_sample(data)
        checks.check_sample(self.family, sample)
        return sample

    def fit(self, stack: np.ndarray, start: FloatArray | None = None) -> FloatArray:
        return self.estimator(np.asarray(stack), start).thetas

    def simulate(
        self, theta: FloatArray, data: Any, rng: np.random.Generator, size: int, n: int = 0
    ) -> np.ndarray:
        sample = samples.read_sample(data)
        lifetimes = samples.draw(self.family, theta, (size, n or len(sample)), rng)
        if sample.dtype != samples.CENSORED:
            return lifetimes
        return samples.censor_like(sample, lifetimes, rng, discrete=self.family.discrete)

    def signed_statistic(self) -> SignedRoot | ChanceRoot | None:
        tail = tail_of(self.target)
        if tail is None:
            return signed_root_for(self.estimator, self.target)
        median = Stacked(methodcaller("median"), self.target.present)
        serves = self.family.has_cdf and signed_root_for(self.estimator, median) is not None
        return ChanceRoot(self.estimator, self.target, tail) if serves else None

    def fit_notes(self, data: np.ndarray, theta: FloatArray) -> tuple[str, ...]:
        family, notes = self.family, []
        if np.isnan(theta).any():
            raise ValueError(
                f"no fit of {family.name} to these data was found. They may be too few or too "
                "heavily tied, or lie outside its support; fixing a parameter can help"
            )
        if self.estimator.spacings:
            text = (
                f"the likelihood of {family.name} can be unbounded with these parameters free, so "
                "the fit is by maximum product of spacings"
            )
            if family.free_loc and (family.ends[0] == 0).all():
                text += ". If its support starts at 0, give fixed={'loc': 0}"
            notes.append(text)
        held = self.estimator(data[None]).at_limit[0]
        notes += [
            f"the fit keeps improving as {name} goes past {value:.3g}, so it is held there"
            for name, value, at_limit in zip(family.names, theta, held, strict=True)
            if at_limit
        ]
        return tuple(notes)


class _Freezer:
    """Gives the frozen distribution at θ, or at a stack of them."""

    def __init__(self, family: Family) -> None:
        self.family = family
        # Freezing builds a new distribution and its docstring, and copying takes a twentieth.
        self.template = hooks.with_quick_quantiles(family.distribution(*family.guesses[0]))

    def __call__(self, thetas: FloatArray) -> Any:
        shapes, loc, scale = self.family.arguments(thetas)
        law = copy.copy(self.template)
        law.args = tuple(shapes)
        law.kwds = {"loc": loc} if self.family.discrete else {"loc": loc, "scale": scale}
        if np.ptp(np.nan_to_num(self.family.ends), axis=1).any():
            law.a, law.b = law.dist.support(*shapes)
        if not (self.family.has_cdf or self.family.has_quantiles):
            law.ppf = law.isf = law.median = law.interval = self._refuse_quantiles
        return law

    def _refuse_quantiles(self, *arguments: Any) -> None:
        raise ValueError(
            f"SciPy finds each quantile of {self.family.name} by repeated integration, which is "
            "too slow for a target. Take a parameter or a moment"
        )
