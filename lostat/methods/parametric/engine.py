"""A model bound to its observed data. Every method reaches a user's functions through it."""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self, TypeAlias

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.core.notes import note
from lostat.core.signatures import declares
from lostat.methods.numerics.bounds import read_bounds, read_limits
from lostat.methods.parametric.failures import (
    OUTSIDE,
    are_finite,
    failed_rows,
    has_nan,
    mostly_failed,
)
from lostat.methods.parametric.space import Box, Layout, ParameterSpace, Simplex
from lostat.methods.parametric.stacks import (
    NamedTheta,
    Stack,
    by_label,
    drawn_parts,
    labels_of,
    to_floats,
)

if TYPE_CHECKING:
    from lostat.methods.parametric.model import Model

Measure: TypeAlias = Callable[[Stack], FloatArray]

# A vectorized model is asked for about this many numbers at a time, to bound its memory.
_STACK_NUMBERS = 2**22


def draw_seed(rng: np.random.Generator) -> int:
    """Draw the resamples' seed. Each method draws it first, so that they share resamples."""
    return int(rng.integers(2**63))


class Engine:
    """A model bound to one data set from `coerce_data`, to fit, simulate and find targets."""

    def __init__(self, model: "Model", data: Any) -> None:
        self.model, self.data = model, data

    @classmethod
    def read(cls, model: "Model", data: Any) -> Self:
        """Bind a model to data as a user gives them."""
        return cls(model, model.coerce_data(data))

    def for_target(self, model: "Model") -> Self:
        """Bind a model that differs in its target alone, without fitting the data again."""
        other = type(self)(model, self.data)
        other.__dict__.update(_answer=self._answer, _fitted=self._fitted)
        return other

    @property
    def observed(self) -> Stack:
        """The observed data, as a stack of one."""
        return Stack.of_one(self.data, self.model.vectorized)

    @cached_property
    def _answer(self) -> Any:
        """What the model's fit returns for the observed data."""
        fit, data = self._fit_from(None), self.observed.data
        try:
            return fit(data if self.model.vectorized else data[0])
        except Exception as error:
            if self.model.vectorized and isinstance(data, tuple):
                error.add_note("Of a tuple only the last item is stacked; of a dict, every value")
            raise

    @cached_property
    def _labels(self) -> tuple[Any, ...] | None:
        """The keys of the dict or Series that `fit` returns, or None."""
        return labels_of(self._answer, self.model.vectorized)

    @cached_property
    def _fitted(self) -> tuple[FloatArray, tuple[str, ...]]:
        """The fit of the observed data as a vector, and the model's notes on it."""
        answers = self._answer if self.model.vectorized else [self._answer]
        theta = self._rows(self._read_fits(answers), 1)[0].copy()
        notes = self.model.fit_notes(self.data, self._named(theta.copy())) or ()
        return theta, (notes,) if isinstance(notes, str) else tuple(notes)

    @cached_property
    def raw_theta(self) -> FloatArray:
        """The fit of the observed data, which may have diverged."""
        theta = self._fitted[0]
        if has_nan(theta):
            raise _unusable_fit(theta)
        return theta

    @cached_property
    def theta(self) -> FloatArray:
        """The fit of the observed data, which must be finite."""
        if not are_finite(self.raw_theta):
            raise _unusable_fit(self.raw_theta)
        return self.raw_theta

    def fit_notes(self) -> tuple[str, ...]:
        """Return the model's notes on its fit, each also raised as a warning."""
        return tuple(map(note, self._fitted[1]))

    @cached_property
    def estimate(self) -> float:
        """The estimate of the target, which must be finite."""
        value = self.raw_estimate()
        if not np.isfinite(value):
            raise ValueError(f"the estimate of the target is {value} for the data")
        return value

    def raw_estimate(self) -> float:
        """Return the estimate of the target, which may have diverged."""
        if self.model.estimate is None:
            return self.target(self.raw_theta)
        return float(self.estimates(self.observed)[0])

    @cached_property
    def names(self) -> tuple[str, ...] | None:
        """The parameters' names: the model's, or else the keys of its fit."""
        names = self._setting(self.model.names)
        if names is None and self._labels != tuple(range(len(self.raw_theta))):
            names = self._labels and map(str, self._labels)
        return None if names is None else tuple(names)

    @cached_property
    def bounds(self) -> FloatArray | None:
        """A row of lows and a row of highs."""
        if self.model.bounds is None and self.model.on_simplex:
            return np.tile([[0.0], [1.0]], len(self.raw_theta))
        given = self._setting(self.model.bounds)
        if isinstance(given, Mapping):
            names = self.names or ()
            if unknown := [name for name in given if str(name) not in names]:
                raise ValueError(f"bounds names {unknown}, but the parameters are {list(names)}")
            by_name = {str(name): pair for name, pair in given.items()}
            given = [by_name.get(name, (None, None)) for name in names]
        return None if given is None else read_bounds(given)

    @cached_property
    def target_limits(self) -> tuple[float, float]:
        """The range of the target that the model declares."""
        given = self._setting(self.model.target_bounds)
        return (-np.inf, np.inf) if given is None else read_limits("target_bounds", given)

    @cached_property
    def space(self) -> ParameterSpace:
        """The parameter space, which must hold the fit."""
        theta, model = self.raw_theta, self.model
        if self.names is not None and len(self.names) != len(theta):
            raise ValueError(f"the model has {len(self.names)} names for {len(theta)} parameters")
        constraint = model.constraint and (lambda point: model.constraint(self._named(point)))
        kind = Simplex if model.on_simplex else ParameterSpace
        return kind.around(theta, self.bounds, constraint, self.names)

    @cached_property
    def size(self) -> int:
        """The number of observations."""
        if self.model.sample_size is not None:
            return int(self.model.sample_size(self.data))
        try:
            return len(self.data[-1] if isinstance(self.data, tuple) else self.data)
        except TypeError:
            raise ValueError("the data have no length; give the model a sample_size") from None

    @cached_property
    def _fit_has_start(self) -> bool:
        """Whether the model's `fit` declares the argument `start`."""
        return declares(self.model.fit, "start")

    @cached_property
    def _simulate_has_n(self) -> bool:
        """Whether the model's `simulate` declares the sample size `n`."""
        return declares(self.model.simulate, "n")

    @cached_property
    def _stack_size(self) -> int:
        """How many data sets a vectorized model is asked for at a time."""
        numbers = sum(map(np.size, drawn_parts(self.data)))
        return max(1, _STACK_NUMBERS // max(1, numbers))

    def _setting(self, value: Any) -> Any:
        """Return a setting of the model, which may be a function of the data."""
        return value(self.data) if callable(value) else value

    def _named(self, theta: FloatArray) -> FloatArray:
        """Return theta so that it can be indexed by name, if the fit has names."""
        return theta if self._labels is None else NamedTheta.of(theta, self._labels)

    def _fit_from(self, theta: FloatArray | None) -> Callable[[Any], Any]:
        """Return the model's `fit`, with `start=theta` if it takes a start."""
        if not self._fit_has_start:
            return self.model.fit
        return partial(self.model.fit, start=None if theta is None else self._named(theta.copy()))

    def _read_fits(self, answers: Any) -> FloatArray:
        """Return what `fit` gave as an array of floats."""
        if self._labels is None:
            return to_floats("fit", answers)
        if not self.model.vectorized:
            return to_floats("fit", [by_label(answer, self._labels) for answer in answers])
        return to_floats(
            "fit", np.column_stack(np.broadcast_arrays(*by_label(answers, self._labels)))
        )

    def _rows(self, thetas: FloatArray, size: int) -> FloatArray:
        """Return the fits as `size` rows, or raise an error about their shape."""
        rows = thetas[:, None] if thetas.ndim == 1 else thetas
        if rows.ndim != 2 or len(rows) != size or not rows.size:
            raise ValueError(
                f"a vectorized fit must return one row of parameters for each of the {size} "
                f"stacked data sets; got shape {thetas.shape}. Try np.column_stack"
                if self.model.vectorized
                else f"fit must return a flat list of numbers; got shape {thetas.shape[1:]}"
            )
        return rows

    def fits(self, stack: Stack) -> FloatArray:
        """Return a row of parameters for each data set."""
        if stack.theta is not None and not stack.vectorized and hasattr(self.model, "fit_list"):
            return np.asarray(self.model.fit_list(list(stack.data), stack.theta))
        rows = self._rows(stack.apply(self._fit_from(stack.theta), self._read_fits), stack.size)
        if rows.shape[1] < len(self._fitted[0]) and np.isnan(rows).all():  # every fit has failed
            return np.tile(rows[:, :1], len(self._fitted[0]))
        return rows

    def target(self, theta: FloatArray) -> float:
        return float(self.targets(theta[None].copy())[0])

    def targets(self, thetas: FloatArray, source: Stack | None = None) -> FloatArray:
        """Return the target of each row. If they are the fits of `source`, any of them may fail."""
        if source is not None and has_nan(thetas):
            failed = failed_rows(thetas)
            values = np.full(len(thetas), np.nan)
            if not failed.all():
                values[~failed] = self.targets(thetas[~failed], source)
            return values
        target = self.model.target
        function = target if self._labels is None else lambda theta: target(self._named(theta))
        origin = () if source is None else (source.theta, source.errors)
        return self.scalars(
            "target", function, Stack(thetas, len(thetas), self.model.vectorized, *origin)
        )

    @np.errstate(all="ignore")
    def targets_or_nan(self, thetas: FloatArray) -> FloatArray:
        """Return the target of each row, and NaN where it fails."""
        if self.model.vectorized:
            try:  # a search calls this often, so try the short way
                values = self.model.target(self._named(thetas))
                return np.asarray(values, float).reshape(len(thetas))
            except Exception:  # the long way finds the rows to blame
                pass
        try:
            return self.targets(thetas, Stack(thetas, len(thetas), True, thetas[0]))
        except OUTSIDE:
            return np.full(len(thetas), np.nan)

    def estimates(self, stack: Stack) -> FloatArray:
        """Return the estimate of the target for each data set."""
        if self.model.estimate is None:
            return self.targets(self.fits(stack), stack)
        return self.scalars("estimate", self.model.estimate, stack)

    def log_densities(self, theta: FloatArray, stack: Stack) -> FloatArray:
        """Return the log density at theta of each data set."""
        density = partial(self.model.log_density, self._named(theta.copy()))
        with np.errstate(all="ignore"):
            return self.scalars(
                "log_density", density, Stack(stack.data, stack.size, stack.vectorized)
            )

    def scalars(self, name: str, function: Callable[[Any], Any], stack: Stack) -> FloatArray:
        """Apply a function that gives one number for each data set."""
        values = stack.apply(function, partial(to_floats, name))
        if values.size != stack.size:
            raise ValueError(
                f"a vectorized {name} must return one number for each of the {stack.size} rows "
                f"that it is given; got shape {values.shape}. Index parameters as theta[:, 0]"
                if stack.vectorized
                else f"{name} must return one number; got shape {values.shape[1:]}"
            )
        return values.reshape(stack.size)

    def stacks(
        self, theta: FloatArray, count: int, rng: np.random.Generator, n: int | None = None
    ) -> Iterator[Stack]:
        """Simulate `count` data sets at theta, of size `n` if that is given."""
        simulate, data, named = self.model.simulate, self.data, self._named(theta)
        extra = {"n": n or self.size} if self._simulate_has_n else {}
        if not self.model.vectorized:
            samples = (simulate(named, data, rng, **extra) for _ in range(count))
            yield Stack(samples, count, False, theta)
            return
        step = self._stack_size
        for start in range(0, count, step):
            size = min(step, count - start)
            stacked = simulate(named, data, rng, size, **extra)
            for shape in map(np.shape, drawn_parts(stacked)):
                if shape[:1] != (size,):
                    raise ValueError(
                        f"a vectorized simulate must stack its {size} data sets on the first "
                        f"axis; got shape {shape}"
                    )
            yield Stack(stacked, size, True, theta)

    @np.errstate(all="ignore")  # failures show as NaN or ∞, and are counted
    def measured(
        self,
        measure: Measure,
        theta: FloatArray,
        count: int,
        rng: np.random.Generator,
        n: int | None = None,
    ) -> tuple[FloatArray, Exception | None]:
        """Return `measure` of `count` data sets simulated at theta, and the first error of any."""
        parts, errors = [], []
        try:
            for stack in self.stacks(theta.copy(), count, rng, n):
                parts.append(measure(stack))
                errors += stack.errors[:1]
        except Exception as error:
            error.add_note(f"while resampling at theta = {theta}; should the model have bounds?")
            raise
        return parts[0] if len(parts) == 1 else np.concatenate(parts), next(iter(errors), None)

    def resample(
        self,
        measure: Measure,
        theta: FloatArray,
        count: int,
        rng: np.random.Generator,
        n: int | None = None,
    ) -> FloatArray:
        """Return `measure` of `count` data sets simulated at theta; a failure's row has a NaN.

        It raises if all of them fail, or if most do and theta is the fit.
        """
        values, error = self.measured(measure, theta, count, rng, n)
        failed = int(failed_rows(values).sum())
        # A trial point may be a hard one, but the observed data were drawn near the fit.
        if failed == count or (2 * failed > count and (theta == self.raw_theta).all()):
            raise mostly_failed(theta, failed, count, error)
        return values

    def trial_points(self, box: Box, design: Layout, rng: np.random.Generator) -> FloatArray:
        """Return the design's points in the part of a box where the model works."""
        points = self.space.lay_out(design, box, rng)
        # A bound may be open, as zero is for a rate: only the model can tell.
        on_bound = self.space.on_bound(points).nonzero()[0].tolist()
        unusable = [index for index in on_bound if not self.works_at(points[index], rng)]
        return np.delete(points, unusable, axis=0) if unusable else points

    def admit(self, point: FloatArray, box: Box, rng: np.random.Generator) -> FloatArray | None:
        """Return the point, moved onto the simplex if need be, or None if it is unusable."""
        found = self.space.admit(point, box)
        if found is None or self.bounds is None or not (found == self.bounds).any():
            return found
        return found if self.works_at(found, rng) else None

    def works_at(self, theta: FloatArray, rng: np.random.Generator) -> bool:
        """Tell whether the model can be simulated and fitted at a theta on a bound."""
        if (known := self.model.works_at(self._named(theta))) is not None:
            return bool(known)
        try:
            values = [*self.resample(self.fits, theta, 2, rng).ravel()]
            if callable(self.model.target):
                with np.errstate(all="ignore"):
                    values.append(self.target(theta))
        except OUTSIDE:
            return False
        return bool(np.isfinite(values).all())


def _unusable_fit(theta: FloatArray) -> ValueError:
    """Return the error for a fit of the observed data that is not finite."""
    hint = "" if np.isnan(theta).any() else ". If the fit diverges, use lostat.interval"
    return ValueError(
        f"fit returned {theta} for the data. Look for NaN or infinity in the data, or a sample "
        f"that is too small{hint}"
    )
