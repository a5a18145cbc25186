"""A SciPy distribution with some parameters fixed: what is free, and where the support ends."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
from scipy import stats

from lostat.core.arguments import FloatArray
from lostat.core.errors import unknown
from lostat.methods.families.distributions import hooks

_TOO_SLOW = "SciPy takes too long over its density for the many fits that an interval needs"
_CIRCULAR = "its values are angles, and its likelihood has no single maximum on the line"
REFUSED = {
    "irwinhall": _TOO_SLOW,
    "ksone": _TOO_SLOW,
    "kstwo": _TOO_SLOW,
    "levy_stable": _TOO_SLOW,
    "studentized_range": _TOO_SLOW,
    "poisson_binom": "its parameter is a vector",
    "vonmises": _CIRCULAR,
}
# SciPy calls these shapes whole numbers, but its formulas hold for any positive one.
_ANY_REAL = {("nbinom", "n"), ("betanbinom", "n")}
# Their quantile functions search, and take many times as long as their samplers.
_SLOW_QUANTILES = ("invgauss", "ncf", "nct", "ncx2", "norminvgauss", "skewnorm", "wald")
# SciPy integrates these densities numerically for each value of the distribution function.
_INTEGRATED = ("genhyperbolic", "geninvgauss")
_MOST_GUESSES = 60


@dataclass(frozen=True)
class Shape:
    """A shape parameter, and the ends of its range."""

    name: str
    low: float
    high: float

    def guesses(self, discrete: bool) -> FloatArray:
        """Return values that span what the shape is likely to be."""
        if np.isfinite(self.high - self.low):
            return self.low + (self.high - self.low) * np.array([0.05, 0.3, 0.55, 0.8, 0.97])
        if np.isinf(self.low) and np.isinf(self.high):
            return np.array([-2.1, -0.6, -0.2, 0.0, 0.15, 0.5, 1.9])
        distances = np.array([0.15, 0.6, 1.3, 3.1, 9.0, 40.0, *[300.0] * discrete])
        return self.low + distances if np.isfinite(self.low) else self.high - distances


class Laws:
    """The laws that a distribution gives as its free parameters vary.

    A row of *parameters* has SciPy's shapes, then loc and scale; a discrete law has a scale of 1.
    A row of θ has the free ones alone.
    """

    def __init__(self, distribution: Any, fixed: Mapping[str, float] | None) -> None:
        _check_distribution(distribution)
        self.distribution = distribution
        self.discrete = isinstance(distribution, stats.rv_discrete)
        self.name = _name_of(distribution)
        if self.name in REFUSED:
            raise ValueError(f"{self.name} cannot be fitted: {REFUSED[self.name]}")
        declared = hooks.shape_domains(distribution)
        self.shapes = [Shape(name, low, high) for name, low, high, _ in declared]
        self.all_names = [*(shape.name for shape in self.shapes), "loc", "scale"]
        given = _read_fixed(fixed, self.all_names[: -1 if self.discrete else None])
        self.fixed = ({"loc": 0.0, "scale": 1.0} if self.discrete else {}) | given
        self.whole = [name for name, _, _, whole in declared if whole and name in self.fixed]
        for name, _, _, whole in declared:
            if whole and name not in self.fixed and (self.name, name) not in _ANY_REAL:
                raise ValueError(
                    f"{name} is a whole number in {self.name}, and cannot be fitted. Give its "
                    f"value, as in fixed={{{name!r}: 10}}"
                )
        self.free = np.array([name not in self.fixed for name in self.all_names])
        self.names = tuple(name for name in self.all_names if name not in self.fixed)
        if not self.names:
            raise ValueError(f"fixed leaves no parameter of {self.name} to fit")
        self.guesses = self._guesses()
        self.ends = np.array(self.support(self.guesses))
        self.has_moving_ends = bool(np.ptp(np.nan_to_num(self.ends), axis=1).any())

    @cached_property
    def has_quantiles(self) -> bool:
        """Tell whether SciPy has a quick quantile function for it."""
        return has_quick_quantiles(self.distribution)

    @property
    def has_cdf(self) -> bool:
        """Tell whether SciPy has a quick distribution function for it."""
        return self.discrete or (
            hooks.defines(self.distribution, "cdf") and self.name not in _INTEGRATED
        )

    @property
    def free_loc(self) -> bool:
        return "loc" not in self.fixed

    @property
    def free_scale(self) -> bool:
        return "scale" not in self.fixed

    @cached_property
    def free_shapes(self) -> list[Shape]:
        return [shape for shape in self.shapes if shape.name not in self.fixed]

    @property
    def bounds(self) -> list[tuple[float, float]]:
        """Return the limits of each coordinate of θ."""
        limits = [(shape.low, shape.high) for shape in self.free_shapes]
        return limits + [(-np.inf, np.inf)] * self.free_loc + [(0.0, np.inf)] * self.free_scale

    def parameters(self, thetas: FloatArray) -> FloatArray:
        """Insert the fixed values among the free ones of θ, along its last axis."""
        parameters = np.empty((*thetas.shape[:-1], len(self.free)))
        for j, name in enumerate(self.all_names):
            is_fixed = name in self.fixed
            parameters[..., j] = (
                self.fixed[name] if is_fixed else thetas[..., self.names.index(name)]
            )
        return parameters

    def arguments(self, thetas: FloatArray) -> tuple[list[Any], Any, Any]:
        """Return the shapes, loc and scale to call SciPy with. Fixed counts become integers."""
        *shapes, loc, scale = self.parameters(np.asarray(thetas, dtype=float)).T
        for index, shape in enumerate(self.shapes):
            if shape.name in self.whole and self.fixed[shape.name].is_integer():
                shapes[index] = int(self.fixed[shape.name])
        return shapes, loc, scale

    def support(self, shapes: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return the ends of the standard law for each row of shapes; NaN if it is not valid."""
        with np.errstate(all="ignore"):
            low, high = hooks.support(self.distribution, shapes.T)
            zeros = np.where(
                hooks.are_valid(self.distribution, shapes.T), np.zeros(len(shapes)), np.nan
            )
        return low + zeros, high + zeros

    def is_valid(self, theta: FloatArray) -> bool:
        parameters = self.parameters(np.asarray(theta, dtype=float))
        return bool(parameters[-1] > 0 and not np.isnan(self.support(parameters[None, :-2])[0][0]))

    def end_moves(self, side: int) -> bool:
        """Tell whether the support's lower (0) or upper (1) end depends on θ."""
        ends = self.ends[side]
        if not np.isfinite(ends).any():
            return False
        return bool(self.free_loc or (ends != ends[0]).any() or (self.free_scale and ends[0] != 0))

    def _guesses(self) -> FloatArray:
        """Return valid rows of shapes, from which the observed sample's fit starts."""
        levels = [
            [self.fixed[shape.name]] if shape.name in self.fixed else shape.guesses(self.discrete)
            for shape in self.shapes
        ]
        grid = np.array(list(itertools.product(*levels)), dtype=float)
        grid = grid[~np.isnan(self.support(grid)[0])]
        if not len(grid) or self.fixed.get("scale", 1) <= 0:
            shown = {name: self.fixed[name] for name in self.all_names if name in self.fixed}
            raise ValueError(f"{self.name} has no valid law with the fixed values {shown}")
        kept = np.linspace(0, len(grid) - 1, min(len(grid), _MOST_GUESSES))
        return np.asarray(grid[kept.astype(int)])


def has_quick_quantiles(distribution: Any) -> bool:
    return hooks.defines(distribution, "ppf") and _name_of(distribution) not in _SLOW_QUANTILES


def _name_of(distribution: Any) -> str:
    """Return the name that special cases go by. A user's own class never has one of SciPy's."""
    kind = type(distribution)
    if type(getattr(stats, str(distribution.name), None)) is kind:
        return str(distribution.name)
    return f"{kind.__module__}.{kind.__name__}" if hasattr(stats, kind.__name__) else kind.__name__


def _check_distribution(distribution: Any) -> None:
    """Refuse anything but a SciPy distribution that is not frozen."""
    kinds = stats.rv_continuous | stats.rv_discrete
    if isinstance(getattr(distribution, "dist", None), kinds):
        name = distribution.dist.name
        raise TypeError(
            f"distribution is frozen. Pass stats.{name} itself, and any known parameters as "
            f"fixed={{'loc': 0}}"
        )
    if not isinstance(distribution, kinds):
        raise TypeError(
            "distribution must be one of SciPy's rv_continuous or rv_discrete distributions, such "
            f"as stats.gamma; got {distribution!r}"
        )


def _read_fixed(fixed: Mapping[str, float] | None, names: list[str]) -> dict[str, float]:
    """Check the known parameters, and return them as floats."""
    if fixed is None:
        return {}
    if not isinstance(fixed, Mapping):
        raise TypeError(f"fixed must map names to values, as {{'loc': 0}} does; got {fixed!r}")
    for name, value in fixed.items():
        if name not in names:
            raise unknown("parameter", name, names)
        if not isinstance(value, Real) or not np.isfinite(float(value)):
            raise ValueError(f"fixed[{name!r}] must be a finite number; got {value!r}")
    return {name: float(value) for name, value in fixed.items()}
