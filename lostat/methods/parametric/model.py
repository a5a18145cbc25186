"""A user's parametric problem: how to fit it, how to simulate it, and what to estimate."""

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from numbers import Number
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from lostat.core.arguments import FloatArray
from lostat.core.signatures import declares
from lostat.methods.parametric.space import ParameterSpace, read_bounds, read_limits

if TYPE_CHECKING:
    from lostat.methods.local.designs import Design

# A vectorized model is asked for about this many numbers at a time, to bound its memory.
_STACK_NUMBERS = 2**22


class Model:
    """A parametric problem, given as plain functions.

    Parameters
    ----------
    fit : callable
        ``fit(data) -> theta``, a number or a sequence of numbers.
    simulate : callable
        ``simulate(theta, data, rng)`` draws one data set like `data`. If it also declares
        ``n``, it is given the sample size to draw, which m-out-of-n needs.
    target : callable, optional
        ``target(theta) -> float``, the scalar of interest. Required for intervals.
    estimate : callable, optional
        ``estimate(data) -> float``; by default ``target(fit(data))``.
    bounds : sequence of (low, high), optional
        One pair for each parameter; None means no bound.
    constraint : callable, optional
        ``constraint(theta) -> bool``, true inside the parameter space.
    target_bounds : (low, high) or callable, optional
        Intervals are clipped to this range. A callable gets the data.
    sample_size : callable, optional
        ``sample_size(data) -> int``; by default the length of the data, or of a tuple's last item.
    log_density : callable, optional
        ``log_density(theta, data) -> float``, for importance sampling.
    names : sequence of str, optional
        The names of the parameters.
    vectorized : bool
        If true, ``simulate(theta, data, rng, size)`` returns `size` data sets stacked on a new
        first axis. `fit`, `estimate` and `log_density` then always get such a stack, and `target`
        a stack of thetas. In a tuple such as ``(X, y)`` only the last item is stacked.

    Notes
    -----
    A subclass may define any of the functions as a method instead of passing it, and may
    override `pivot_quantiles` with an exact or compiled version.

    Examples
    --------
    >>> import lostat
    >>> model = lostat.Model(
    ...     fit=lambda x: [max(x.mean(), 0.0), x.std(ddof=1)],
    ...     simulate=lambda theta, x, rng: rng.normal(theta[0], theta[1], len(x)),
    ...     target=lambda theta: theta[0],
    ...     bounds=[(0, None), (0, None)],
    ... )
    >>> lostat.loci([0.5, 1.5, 2.5, 3.5], model, n_resamples=200, rng=1).estimate
    2.0
    """

    # Typed loosely because a subclass may replace each with a method.
    fit: Any = None
    simulate: Any = None
    target: Any = None
    estimate: Any = None
    bounds: Any = None
    constraint: Any = None
    target_bounds: Any = None
    sample_size: Any = None
    log_density: Any = None
    names: Any = None
    vectorized: bool = False

    # A ready model's own defaults; None leaves the choice to the method.
    _neighborhood: Any = None
    _design: "Design | None" = None
    # Whether the data's support is the same at every theta; None leaves it to be probed.
    _common_support: bool | None = None
    # Whether the work is in compiled kernels, so that threads can serve as workers.
    _releases_gil: bool = False

    def __init__(
        self,
        fit: Callable[..., ArrayLike] | None = None,
        simulate: Callable[..., Any] | None = None,
        target: Callable[..., Any] | None = None,
        *,
        estimate: Callable[..., Any] | None = None,
        bounds: Sequence[tuple[float | None, float | None]] | None = None,
        constraint: Callable[..., Any] | None = None,
        target_bounds: tuple[float | None, float | None] | Callable[..., Any] | None = None,
        sample_size: Callable[..., int] | None = None,
        log_density: Callable[..., Any] | None = None,
        names: Sequence[str] | None = None,
        vectorized: bool | None = None,
    ) -> None:
        functions = {
            "fit": fit,
            "simulate": simulate,
            "target": target,
            "estimate": estimate,
            "constraint": constraint,
            "sample_size": sample_size,
            "log_density": log_density,
        }
        for name, function in functions.items():
            if function is not None and not callable(function):
                raise TypeError(f"the model's {name} must be a function; got {function!r}")
        others = {
            "bounds": bounds,
            "target_bounds": target_bounds,
            "names": (names,) if isinstance(names, str) else names,
            "vectorized": vectorized,
        }
        for name, value in (functions | others).items():
            if value is not None:
                setattr(self, name, value)
        for name in ("fit", "simulate"):
            if getattr(self, name) is None:
                raise TypeError(f"a Model needs a {name} function")
        if self.target_bounds is not None and not callable(self.target_bounds):
            read_limits("target_bounds", self.target_bounds)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self.names is None else f'names={self.names!r}'})"

    def pivot_quantiles(
        self,
        points: FloatArray,
        data: Any,
        probabilities: FloatArray,
        *,
        n_resamples: int,
        rng: np.random.Generator,
        n: int | None = None,
    ) -> FloatArray:
        """Return quantiles of ``target - estimate``, one row for each trial point.

        The quantile at t is inf{x : H(x) > t} (Xiong 2017, eq. 2.3). Every trial point starts
        from the same state of `rng`.

        An override must give each row the same bits whichever other points come with it,
        because a study cuts the points into blocks. It may leave out `n`, the size of the
        samples to draw when that differs from the data's; m-out-of-n then uses this version.
        """
        ranks = quantile_ranks(probabilities, n_resamples)
        rows = np.empty((len(points), len(ranks)))
        for row, theta, target in zip(rows, points, self._targets(points), strict=True):
            # A copy, not a reset of the state, so that rng.spawn starts afresh too.
            estimates = self._resample(
                self._estimates, theta, data, n_resamples, copy.deepcopy(rng), n
            )
            row[:] = np.partition(target - estimates, ranks)[ranks]
        return rows

    # The engine reaches the user's functions through the methods below. They hide the difference
    # between plain and vectorized models: a "stack" is a list of data sets or a stacked array.

    def _read_data(self, data: Any) -> Any:
        """Turn lists of numbers into arrays. A ready model checks its data here."""
        if type(data) is tuple:
            return tuple(_list_to_array(item) for item in data)
        return _list_to_array(data)

    def _names(self, data: Any) -> tuple[str, ...] | None:
        return None if self.names is None else tuple(self.names)

    def _bounds(self, data: Any) -> FloatArray | None:
        """Return a row of lows and a row of highs. A ready model's may depend on the data."""
        return None if self.bounds is None else read_bounds(self.bounds)

    def _fit_notes(self, data: Any, theta: FloatArray) -> tuple[str, ...]:
        """Return what weakens the fit of the observed data."""
        return ()

    def _needs_no_search(self, theta: FloatArray, neighborhood: Any) -> bool:
        """Tell whether the estimate alone is meant to stand for the neighborhood."""
        return False

    def _resamples_used(self, data: Any, n_resamples: int) -> float:
        """Return how many resamples lie behind `pivot_quantiles`; infinity if it is exact."""
        return n_resamples

    def _tail_counts(
        self,
        points: FloatArray,
        data: Any,
        statistic: Callable[..., Any],
        observed: float,
        n_resamples: int,
        rng: np.random.Generator,
    ) -> FloatArray:
        """Count the resamples whose statistic reaches the observed one, at each trial point."""
        measure = partial(self._scalars, "statistic", statistic)
        counts = np.empty(len(points))
        for index, theta in enumerate(points):
            values = self._resample(measure, theta, data, n_resamples, copy.deepcopy(rng))
            counts[index] = reaches(values, observed).sum()
        return counts

    def _log_densities(self, theta: FloatArray, stack: Any, size: int) -> FloatArray:
        with np.errstate(all="ignore"):
            density = partial(self.log_density, theta.copy())
            return self._scalars("log_density", density, stack, size)

    def _stack_of_one(self, data: Any) -> Any:
        if not self.vectorized:
            return [data]
        if isinstance(data, tuple):
            return (*data[:-1], np.asarray(data[-1])[None])
        return np.asarray(data)[None]

    def _members(self, stack: Any, size: int) -> Iterator[Any]:
        """Yield the data sets of a stack."""
        if not self.vectorized:
            return iter(stack)
        if isinstance(stack, tuple):
            return ((*stack[:-1], stack[-1][i]) for i in range(size))
        return (stack[i] for i in range(size))

    def _fits(self, stack: Any, size: int) -> FloatArray:
        values = self.fit(stack) if self.vectorized else [self.fit(data) for data in stack]
        thetas = _to_floats("fit", values)
        if thetas.ndim == 1:
            thetas = thetas[:, None]
        if thetas.ndim != 2 or len(thetas) != size or not thetas.size:
            raise ValueError(
                f"a vectorized fit must return one row of parameters for each of the {size} "
                f"stacked data sets; got shape {np.shape(values)}. Try np.column_stack"
                if self.vectorized
                else f"fit must return a flat list of numbers; got shape {thetas.shape[1:]}"
            )
        return thetas

    def _targets(self, thetas: FloatArray) -> FloatArray:
        return self._scalars("target", self.target, thetas, len(thetas))

    def _estimates(self, stack: Any, size: int) -> FloatArray:
        if self.estimate is None:
            return self._targets(self._fits(stack, size))
        return self._scalars("estimate", self.estimate, stack, size)

    def _scalars(self, name: str, function: Any, stack: Any, size: int) -> FloatArray:
        """Apply a function that gives one number for each member of a stack."""
        values = _to_floats(name, function(stack) if self.vectorized else [*map(function, stack)])
        if values.size != size:
            raise ValueError(
                f"a vectorized {name} must return one number for each of the {size} rows that it "
                f"is given; got shape {values.shape}. Index parameters as theta[:, 0]"
                if self.vectorized
                else f"{name} must return one number; got shape {values.shape[1:]}"
            )
        return values.reshape(size)

    def _observe(self, data: Any) -> FloatArray:
        """Fit the observed data."""
        theta = self._fits(self._stack_of_one(data), 1)[0]
        if not np.isfinite(theta).all():
            raise ValueError(
                f"fit returned {theta} for the data. Look for NaN or infinity in the data, or a "
                "sample that is too small"
            )
        return theta

    def _observe_estimate(self, data: Any, theta: FloatArray) -> float:
        if self.estimate is None:
            value = float(self._targets(theta[None].copy())[0])
        else:
            value = float(self._estimates(self._stack_of_one(data), 1)[0])
        if not np.isfinite(value):
            raise ValueError(f"the estimate of the target is {value} for the data")
        return value

    def _stacks(
        self, theta: FloatArray, data: Any, count: int, rng: np.random.Generator, n: int | None
    ) -> Iterator[tuple[Any, int]]:
        """Simulate `count` data sets at theta, as (stack, size) pairs."""
        extra = {"n": n or self._size(data)} if declares(self.simulate, "n") else {}
        if not self.vectorized:
            yield (self.simulate(theta, data, rng, **extra) for _ in range(count)), count
            return
        numbers = np.size(data[-1] if isinstance(data, tuple) else data)
        step = max(1, _STACK_NUMBERS // max(1, numbers))
        for start in range(0, count, step):
            size = min(step, count - start)
            stack = self.simulate(theta, data, rng, size, **extra)
            shape = np.shape(stack[-1] if isinstance(stack, tuple) else stack)
            if shape[:1] != (size,):
                raise ValueError(
                    f"a vectorized simulate must stack its {size} data sets on the first axis; "
                    f"got shape {shape}"
                )
            yield stack, size

    def _resample(
        self,
        measure: Callable[[Any, int], FloatArray],
        theta: FloatArray,
        data: Any,
        count: int,
        rng: np.random.Generator,
        n: int | None = None,
    ) -> FloatArray:
        """Apply `measure(stack, size)` to `count` data sets simulated at theta."""
        try:
            parts = [measure(*pair) for pair in self._stacks(theta.copy(), data, count, rng, n)]
        except Exception as error:
            error.add_note(f"while resampling at theta = {theta}; should the model have bounds?")
            raise
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        if np.isnan(values).any():
            missing = np.isnan(values).reshape(count, -1).any(axis=1).sum()
            raise ValueError(
                f"the model gave NaN for {missing} of {count} data sets simulated at theta = "
                f"{theta}. Give it bounds, or make its estimator work on every sample"
            )
        return values

    def _size(self, data: Any) -> int:
        if self.sample_size is not None:
            return int(self.sample_size(data))
        try:
            return len(data[-1] if isinstance(data, tuple) else data)
        except TypeError:
            raise ValueError("the data have no length; give the model a sample_size") from None

    def _target_limits(self, data: Any) -> tuple[float, float]:
        if self.target_bounds is None:
            return -np.inf, np.inf
        given = self.target_bounds(data) if callable(self.target_bounds) else self.target_bounds
        return read_limits("target_bounds", given)

    def _space(self, theta: FloatArray, data: Any) -> ParameterSpace:
        if self.names is not None and len(self.names) != len(theta):
            raise ValueError(f"the model has {len(self.names)} names for {len(theta)} parameters")
        return ParameterSpace.around(theta, self._bounds(data), self.constraint)

    def _trial_points(
        self,
        theta: FloatArray,
        box: tuple[FloatArray, FloatArray],
        design: "Design",
        data: Any,
        rng: np.random.Generator,
    ) -> FloatArray:
        """Lay the design in the box. A model whose space is not a box overrides this."""
        space = self._space(theta, data)
        points = design._lay_out(box, space, rng)
        # A bound may be open, as zero is for a rate: only trying the model there can tell.
        usable = ~space.on_bound(points)
        for index in np.flatnonzero(~usable):
            usable[index] = self._works_at(points[index], data, rng)
        return points[usable]

    def _admit(
        self,
        point: FloatArray,
        box: tuple[FloatArray, FloatArray],
        data: Any,
        rng: np.random.Generator,
    ) -> FloatArray | None:
        """Return the trial point that stands for a point of the box, or None if there is none."""
        if self.constraint is not None and not self.constraint(point):
            return None
        bounds = self._bounds(data)
        on_bound = bounds is not None and (point == bounds).any()
        return None if on_bound and not self._works_at(point, data, rng) else point

    def _works_at(self, theta: FloatArray, data: Any, rng: np.random.Generator) -> bool:
        try:
            with np.errstate(all="ignore"):
                values = [*self._resample(self._fits, theta, data, 2, rng).ravel()]
                if self.target is not None:
                    values.append(self._targets(theta[None].copy())[0])
        except (ArithmeticError, ValueError):
            return False
        return bool(np.isfinite(values).all())


def check_is_model(model: Any, *, needs_target: bool) -> None:
    """Refuse anything but a Model that can serve the method."""
    if not isinstance(model, Model):
        hint = f"; call it: {model.__name__}()" if isinstance(model, type) else ""
        raise TypeError(f"model must be a lostat.Model; got {type(model).__name__}{hint}")
    if needs_target and model.target is None:
        raise ValueError("an interval needs a model with a target: Model(..., target=...)")


def quantile_ranks(probabilities: ArrayLike, count: int) -> np.ndarray:
    """Return where inf{x : H(x) > t} lies among `count` sorted values, counting from 0."""
    # The nudge keeps 0.025 * 2000 at 50 whichever way the product rounds.
    ranks = np.floor(np.asarray(probabilities) * count * (1 + 1e-12)).astype(np.intp)
    return np.minimum(ranks, count - 1)


def reaches(values: FloatArray, observed: float) -> np.ndarray:
    """Tell which resampled statistics are at least the observed one, up to rounding."""
    if not np.isfinite(observed):
        return values >= observed
    # A statistic that should be zero is rounded on the scale of its other values.
    sizes = np.abs(values[:64])
    sizes = sizes[(sizes > 0) & (sizes < np.inf)]
    typical = np.sort(sizes)[len(sizes) * 3 // 4] if len(sizes) else 0.0
    return values >= observed - max(1e-10 * abs(observed), 1e-13 * typical)


def _list_to_array(data: Any) -> Any:
    if not isinstance(data, list | range) or not all(isinstance(x, Number | list) for x in data):
        return data
    try:
        array = np.asarray(data)
    except ValueError:  # ragged
        return data
    return array if array.dtype.kind in "biuf" else data


def _to_floats(name: str, values: Any) -> FloatArray:
    try:
        return np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must return numbers, as many each time ({error})") from None
