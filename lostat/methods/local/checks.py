"""`check_model`: tests that a `Model` does what the methods rely on."""

import copy
import math
import pickle
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import cloudpickle
import numpy as np

from lostat.core.arguments import FloatArray, Seed, random_generator
from lostat.core.notes import note
from lostat.core.signatures import declares
from lostat.methods.local.neighborhoods import StandardErrorBox, box_around
from lostat.methods.local.search import DEFAULT_DESIGN
from lostat.methods.parametric.engine import Engine, Measure, draw_seed
from lostat.methods.parametric.failures import OUTSIDE, finite_rows
from lostat.methods.parametric.limits import N_RESAMPLES
from lostat.methods.parametric.model import Model, check_is_model, split_targets
from lostat.methods.parametric.pivots import has_own_quantiles, resampled_quantiles
from lostat.methods.parametric.pvalues import check_statistic, observe_statistic
from lostat.methods.parametric.screening import same
from lostat.methods.parametric.stacks import Stack

_STACK = 7
_FITS = 200
# Two Monte Carlo figures disagree if they are this many standard errors apart.
_ERRORS = 6.0


def check_model(
    model: Model, data: Any, *, statistic: Callable[..., Any] | None = None, rng: Seed = 0
) -> None:
    """Try a model on a data set, and raise an error that lists what is wrong with it.

    It looks for wrong shapes, randomness that does not come from `rng`, functions that change
    their arguments, fits outside the bounds, missing bounds, a vectorized function that mixes
    the data sets of a stack, a model that cannot be pickled, and a `log_density` or
    `pivot_quantiles` that disagrees with `simulate`. It warns if `fit` sometimes fails, or does not
    recover the parameters that `simulate` is given.

    Parameters
    ----------
    model : Model
    data : object
        A typical data set. It is left unchanged.
    statistic : callable, optional
        A test's statistic, to be checked as well.
    rng : int or numpy.random.Generator, optional
        Seeded by default, so that the verdict repeats.

    Raises
    ------
    ValueError
        With one line for each problem.

    Examples
    --------
    >>> import numpy as np
    >>> import lostat
    >>> model = lostat.Model(
    ...     fit=lambda x: x.mean(),
    ...     simulate=lambda theta, x, rng: np.random.normal(theta[0], 1, len(x)),
    ... )
    >>> lostat.check_model(model, [0.3, 1.2, -0.4, 0.8])
    Traceback (most recent call last):
    ValueError: the model has 1 problem:
    - simulate gives different data from the same seed. Draw every random number from its rng
    """
    check_is_model(model, needs_target=False)
    if statistic is not None:
        check_statistic(statistic)
    seed = draw_seed(random_generator(rng))
    for each in (split_targets(model) or {"": model}).values():
        _run(_Checks(each, data, statistic, seed))


def _run(checks: "_Checks") -> None:
    """Run the checks in stages, and raise the problems of the first stage that has any."""
    # A stage relies on those before it, whose faults it would only repeat.
    stages = (
        [checks.fit],
        [checks.bounds, checks.target, checks.statistic, checks.simulate, checks.pickling],
        [checks.stacks, checks.resampled_fits, checks.smaller_samples],
        [checks.trial_points],
        [checks.log_density, checks.pivot_quantiles],
    )
    for stage in stages:
        problems, cause = [], None
        for check in stage:
            try:
                for problem in check():
                    problems.append(problem)
            except Exception as error:
                kind = "" if type(error) is ValueError else f"{type(error).__name__}: "
                text = " ".join([f"{kind}{error}", *getattr(error, "__notes__", ())])
                problems.append(f"{check.__name__.replace('_', ' ')}: {text}")
                cause = cause or error
        if problems:
            count = "1 problem" if len(problems) == 1 else f"{len(problems)} problems"
            raise ValueError("\n- ".join([f"the model has {count}:", *problems])) from cause


class _Checks:
    """The checks of one model. Each public method yields a message for each problem."""

    def __init__(self, model: Model, data: Any, statistic: Any, seed: int) -> None:
        self._model, self._given, self._statistic, self._seed = model, data, statistic, seed
        self._theta = self._points = np.empty(0)

    def _engine(self) -> Engine:
        """Return an engine on a fresh copy of the data."""
        return Engine.read(self._model, copy.deepcopy(self._given))

    def _rng(self, stream: int = 0) -> np.random.Generator:
        return np.random.default_rng([self._seed, stream])

    def _draw(
        self, theta: FloatArray, engine: Engine, stream: int = 0, n: int | None = None
    ) -> list[Any]:
        """Simulate a few data sets, and return them one by one."""
        samples: list[Any] = []
        for stack in engine.stacks(theta, _STACK, self._rng(stream), n):
            samples.extend(map(copy.deepcopy, stack.members()))
        return samples

    def _repeats(self, name: str, call: Callable[[Engine], Any]) -> Iterator[str]:
        """Check that a function is repeatable, and leaves the data unchanged."""
        engine = self._engine()
        if not same(call(engine), call(self._engine())):
            yield f"{name} gives different answers for the same data. Seed any randomness in it"
        if not same(engine.data, self._engine().data):
            yield f"{name} changes the data that it is given. Work on a copy"

    def fit(self) -> Iterator[str]:
        """Check that `fit` is repeatable, and keep its theta for the later checks."""
        self._theta = self._engine().theta
        yield from self._repeats("fit", lambda engine: engine.theta)

    def bounds(self) -> Iterator[str]:
        """Check that the fitted theta lies in the parameter space."""
        space = self._engine().space
        if space.constraint is not None and not space.constraint(self._theta.copy()):
            yield f"the fitted theta, {self._theta}, fails the model's constraint"

    def target(self) -> Iterator[str]:
        """Check that the estimate is repeatable, and within `target_bounds`."""
        if self._model.target is None:
            return
        yield from self._repeats("estimate", lambda engine: engine.estimate)
        engine = self._engine()
        (low, high), value = engine.target_limits, engine.target(self._theta)
        if not low - 1e-12 * abs(low) <= value <= high + 1e-12 * abs(high):
            yield f"the fitted target, {value:g}, is outside target_bounds ({low:g}, {high:g})"

    def statistic(self) -> Iterator[str]:
        """Check that the test's statistic is repeatable."""
        if self._statistic is not None:
            observe = partial(observe_statistic, statistic=self._statistic)
            yield from self._repeats("the statistic", observe)

    def pickling(self) -> Iterator[str]:
        """Check that the model and the data can be sent to another process."""
        try:
            model, data = pickle.loads(cloudpickle.dumps((self._model, self._given)))
        except Exception as error:
            yield (
                f"the model or the data cannot be pickled ({error}), so they cannot go to workers "
                "or into a study. Leave locks, open files and connections out of them"
            )
            return
        if not same(Engine.read(model, data).theta, self._theta):
            yield "the model gives another fit after pickling, so workers would too"

    def simulate(self) -> Iterator[str]:
        """Check that `simulate` draws from `rng` alone, and gives data of the right shape."""
        theta, engine = self._theta.copy(), self._engine()
        data, samples = engine.data, self._draw(theta, engine)
        if not same(data, self._engine().data) or not same(theta, self._theta):
            yield "simulate changes the data or the theta that it is given. Work on a copy"
        elif not same(samples, self._draw(theta, engine)):
            yield (
                "simulate gives different data from the same seed. Draw every random number from "
                "its rng"
            )
        elif all(same(samples, self._draw(theta, engine, stream)) for stream in range(1, 30)):
            yield (
                f"simulate gives the same data whatever its rng. Draw from rng; if it does, the "
                f"law at theta = {theta} is degenerate, so check with other data"
            )
        # A sample's size may be random, so only a shape that is always the same can be wrong.
        shapes = [_shape(sample) for sample in samples]
        if shapes[0] != _shape(data) and shapes.count(shapes[0]) == len(shapes):
            yield f"simulate gives data of shape {shapes[0]}; the data have shape {_shape(data)}"

    def stacks(self) -> Iterator[str]:
        """Check that vectorized functions give a data set the same answer in a stack as alone."""
        model, engine = self._model, self._engine()
        if not model.vectorized:
            return
        stack = next(engine.stacks(self._theta.copy(), _STACK, self._rng()))
        measures: dict[str, Measure] = {"fit": engine.fits}
        functions = {
            "estimate": model.estimate,
            "standard_error": model.standard_error,
            "the statistic": self._statistic,
        }
        for name, function in functions.items():
            if callable(function):
                measures[name] = partial(engine.scalars, name.removeprefix("the "), function)
        if model.log_density is not None:
            measures["log_density"] = partial(engine.log_densities, self._theta)
        singles = [replace(Stack.of_one(x, True), theta=stack.theta) for x in stack.members()]
        for name, measure in measures.items():
            if not _close(measure(stack), np.array([measure(single)[0] for single in singles])):
                yield (
                    f"the vectorized {name} disagrees with itself: a data set gets one answer "
                    "alone and another in a stack. Look for a missing or wrong axis"
                )
        if model.target is not None and len(thetas := finite_rows(engine.fits(stack))):
            alone = np.array([engine.target(theta) for theta in thetas])
            if not _close(engine.targets(thetas), alone):
                yield "the vectorized target mixes the rows of a stack. Index as theta[:, 0]"

    def resampled_fits(self) -> Iterator[str]:
        """Check that fits of simulated data are finite, within bounds and near the truth."""
        engine, theta = self._engine(), self._theta
        fits = finite_rows(engine.resample(engine.fits, theta, _FITS, self._rng()))
        if fits.shape[1] != len(theta) or 2 * len(fits) < _FITS:
            yield f"fit does not give {len(theta)} finite values on most simulated data sets"
            return
        if len(fits) < _FITS:
            note(f"fit fails or diverges on {_FITS - len(fits)} of {_FITS} simulated data sets")
        space, rounding = engine.space, 1e-12 * np.abs(fits)
        outside = (fits < space.low - rounding) | (fits > space.high + rounding)
        for j in np.flatnonzero(outside.any(axis=0)):
            yield (
                f"fit puts parameter {j} outside its bounds on {outside[:, j].sum()} of {_FITS} "
                "simulated data sets. Make fit respect the bounds"
            )
        spreads, centres = fits.std(axis=0), np.median(fits, axis=0)
        astray = (np.abs(centres - theta) > _ERRORS * spreads) & (spreads > 1e-9 * np.abs(theta))
        for j in np.flatnonzero(astray)[:1]:
            note(
                f"data simulated with parameter {j} at {theta[j]:g} are fitted near "
                f"{centres[j]:g}. Do fit and simulate mean the same by each parameter?"
            )

    def smaller_samples(self) -> Iterator[str]:
        """Check that `simulate` draws the sample size `n` that it is asked for."""
        model, engine = self._model, self._engine()
        if declares(model.simulate, "n") and (n := engine.size - 1) > 0:
            found = Engine(model, self._draw(self._theta.copy(), engine, n=n)[0]).size
            if found != n:
                yield f"simulate was asked for n = {n} observations, and gave {found}"

    def trial_points(self) -> Iterator[str]:
        """Check that the model works at the default trial points, and depends on theta."""
        model, theta, engine, rng = self._model, self._theta, self._engine(), self._rng()
        box = box_around(engine, model.default_neighborhood or StandardErrorBox(), rng)
        points = engine.trial_points(box, model.default_design or DEFAULT_DESIGN, rng)
        self._points = points = points[(points != theta).any(axis=1)]
        for point in points:
            try:
                engine.resample(engine.fits, point, _STACK, rng)
            except OUTSIDE:  # a fit that often fails there can fail on a few data sets in a row
                engine.resample(engine.fits, point, _FITS, rng)
        if model.target is not None and len(points):
            finite = np.isfinite(engine.targets(points.copy()))
            if not finite.all():
                yield f"target is not finite at theta = {points[~finite][0]}. Give the model bounds"
        at_fit = self._draw(theta.copy(), engine)
        if len(points) and all(same(at_fit, self._draw(point.copy(), engine)) for point in points):
            yield "simulate gives the same data at every theta. It must draw from the law at theta"

    def log_density(self) -> Iterator[str]:
        """Check `log_density` against `simulate`.

        The mean log density ratio at another theta must be the same by reweighting as by simulating
        there.
        """
        model, theta, engine = self._model, self._theta, self._engine()
        if model.log_density is None or not len(self._points):
            return

        def log_ratios(other: FloatArray, source: FloatArray, stream: int) -> FloatArray:
            """Return log f(x; other) − log f(x; theta), for data sets simulated at `source`."""

            def measure(stack: Stack) -> FloatArray:
                """Return each data set's log density at the other point and at θ."""
                stack = stack.kept()
                logs = [engine.log_densities(point, stack) for point in (other, theta)]
                if source is theta and not np.isfinite(logs[1]).all():
                    raise ValueError("it is not finite on data simulated at the same theta")
                return np.column_stack(logs)

            logs = engine.resample(measure, source, N_RESAMPLES, self._rng(stream))
            return logs[:, 0] - logs[:, 1]

        for other in self._points[~engine.space.on_bound(self._points)][:3]:
            ratios = log_ratios(other, theta, 1)
            if np.isfinite(ratios).all() and ratios.std() > 0.8:  # or the weights would collapse
                other = theta + (other - theta) * 0.8 / ratios.std()
                ratios = log_ratios(other, theta, 1)
            direct = log_ratios(other, other, 2)
            if not np.isfinite(ratios + direct).all():
                return  # the support moves, for which importance sampling has its own refusal
            weights = np.exp(ratios - ratios.max())
            weights /= weights.sum()
            mean = weights @ ratios
            variance = weights**2 @ (ratios - mean) ** 2 + direct.var() / len(direct)
            if abs(mean - direct.mean()) > _ERRORS * math.sqrt(variance) + 1e-9:
                yield (
                    "log_density is not the log density of what simulate draws: reweighted "
                    f"resamples disagree with those drawn at theta = {other}"
                )
                return

    def pivot_quantiles(self) -> Iterator[str]:
        """Check a model's own `pivot_quantiles` against resampling."""
        model, engine = self._model, self._engine()
        if model.target is None or not has_own_quantiles(engine):
            return
        points = np.vstack([self._theta, *self._points[-2:]])
        levels = np.array([0.025, 0.25, 0.75, 0.975])

        def quantiles(points: FloatArray) -> FloatArray:
            found = model.pivot_quantiles(
                points.copy(), engine.data, levels, n_resamples=N_RESAMPLES, rng=self._rng()
            )
            return np.asarray(found, np.float64)

        own = quantiles(points)
        if own.shape != (len(points), len(levels)):
            yield f"pivot_quantiles must return shape {(len(points), len(levels))}; got {own.shape}"
            return
        if not same(own[-1:], quantiles(points[-1:])):
            yield (
                "pivot_quantiles gives a trial point one row alone and another among others. "
                "Start every point from the same state of rng"
            )
        margin = _ERRORS * np.sqrt(2 * levels * (1 - levels) / N_RESAMPLES)
        flanks = np.concatenate([np.maximum(levels - margin, 0), np.minimum(levels + margin, 1)])
        resampled = resampled_quantiles(engine, points.copy(), flanks, N_RESAMPLES, self._rng())
        low, high = np.hsplit(resampled.quantiles, 2)
        slack = 1e-6 * (high[:, -1:] - low[:, :1]) + 1e-12 * np.abs(own)
        for i, j in np.argwhere(~((low - slack <= own) & (own <= high + slack)))[:1]:
            yield (
                f"pivot_quantiles disagrees with resampling: its {levels[j]:g} quantile of target "
                f"- estimate at theta = {points[i]} is {own[i, j]:g}, not between {low[i, j]:g} "
                f"and {high[i, j]:g}"
            )


def _shape(data: Any) -> Any:
    """Return the shape of a data set, or of each item of a tuple."""
    if isinstance(data, tuple):
        return tuple(map(_shape, data))
    return (len(data),) if isinstance(data, list) else getattr(data, "shape", ())


def _close(a: FloatArray, b: FloatArray) -> bool:
    """Compare two stacks of answers, allowing for an iterative fit's last digits."""
    spread = np.ptp(np.where(np.isfinite(b), b, 0), axis=0)
    return bool(np.isclose(a, b, rtol=1e-9, atol=1e-4 * spread, equal_nan=True).all())
