"""The base class of parametric families: parameters, a log likelihood and a simulator.

A stack is many data sets in one array. A target is the function of θ that an interval is for.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray, finite_array
from lostat.core.errors import unknown
from lostat.methods.likelihood import fits
from lostat.methods.likelihood.base import (
    Coordinate,
    Likelihood,
    Target,
    box_around,
    linear_weights,
)
from lostat.methods.likelihood.broadcasting import Layout, presented
from lostat.methods.likelihood.maxima import Maxima, find_maxima, first_row
from lostat.methods.likelihood.written import WrittenTarget, simplified
from lostat.methods.numerics.bounds import check_bounds
from lostat.methods.parametric.stacks import Stack


class Family:
    """A parametric family, which `Model.from_law` and its kin wrap.

    A subclass sets `names`, `bounds` and `start`, and defines `likelihood` and `simulate`.

    Attributes
    ----------
    bounds : ndarray
        A row of lows and a row of highs.
    start : ndarray
        A typical θ. The search for the observed fit begins there.
    observed : object
        The data of the fit that the family was read from, if there is one.
    is_written : bool
        Whether the user wrote the simulator, which must then be checked.
    has_own_fit : bool
        Whether `fit` is overridden, so that it gives the estimate and `fit_notes` the notes.
    vectorized : bool
        Whether data sets are stacked on a first axis. If not, they come in a list.
    is_quick : bool
        Whether a stack costs far less than its data sets would one by one.
    draws_by_inversion : bool
        Whether `simulate` turns one array of uniform or normal numbers into the data.
    baseline : object
        What a partial likelihood leaves out. Likelihoods can be compared only if this is equal.
    """

    names: tuple[str, ...]
    bounds: FloatArray
    start: FloatArray
    constraint: Callable[[FloatArray], bool] | None = None
    observed: Any = None
    statistic_name = "signed likelihood root"
    is_written = False
    has_own_fit = False
    vectorized = True
    is_quick = True
    draws_by_inversion = False
    baseline: object = None

    def likelihood(self, stack: Any, target: Target | None = None) -> Likelihood:
        """Return the likelihood of a stack of data sets, in a form that may suit the target."""
        raise NotImplementedError

    def simulate(self, theta: FloatArray, data: Any, rng: np.random.Generator, size: int) -> Any:
        """Return a stack of `size` data sets like the observed one."""
        raise NotImplementedError

    def log_likelihood(self, stack: Any, thetas: FloatArray) -> FloatArray:
        """Return the log likelihood of each data set at its row of θ, with all its constants.

        A family whose `likelihood` drops constants, or is of other points than θ, overrides this.
        """
        return self.likelihood(stack).values(thetas, np.arange(len(thetas)))

    def coerce_data(self, data: Any) -> Any:
        """Check the user's data, and return them in the form that the family takes."""
        return data

    def works_at(self, theta: FloatArray) -> bool | None:
        """Tell whether a θ on a bound can be simulated; None if only trying it can tell."""
        return None

    def named_targets(self) -> dict[str, Target]:
        """Return the targets that can be asked for by name."""
        return {name: Coordinate(index) for index, name in enumerate(self.names)}

    def present(self, thetas: FloatArray, layout: Layout) -> Any:
        """Return θ in the form that a user's target takes, such as named numbers or a law."""
        return presented(thetas, layout, self.names)

    def written_target(self, function: Callable[[Any], Any]) -> Target:
        """Wrap a user's function of one θ as a target that works on stacks."""
        try:
            target = WrittenTarget(function, self.present, self.start, self.bounds)
        except TypeError as error:
            error.add_note(f"A target takes one argument, for the parameters {list(self.names)}")
            raise
        return simplified(target, self.start, self.bounds)

    def limits(self, target: Target) -> tuple[float, float] | None:
        """Return the target's range, if it is known."""
        if (weights := linear_weights(target, len(self.names))) is None:
            return None
        used = np.flatnonzero(weights)
        low, high = np.sort(self.bounds[:, used] * weights[used], axis=0).sum(axis=1)
        return float(low), float(high)

    def stack_of(self, data: Any) -> Any:
        """Return one data set as a stack of one."""
        return Stack.of_one(data, self.vectorized).data

    def maxima(self, data: Any, target: Target | None = None) -> Maxima:
        """Fit the observed data from many starts, and return the local maxima, the best first."""
        likelihood, row = self.likelihood(self.stack_of(data), target), first_row(1)
        with np.errstate(all="ignore"):
            point = likelihood.points(self.first_guess(data)[None], row)
            if not np.isfinite(first := likelihood.values(point, row)[0]):
                shown = dict(zip(self.names, self.start.tolist(), strict=True))
                raise ValueError(
                    f"the log likelihood of the data is {first} at the start, {shown}. Start "
                    "where the law exists and the data are possible"
                )
            if likelihood.is_users:
                self._check_continuous(likelihood, point[0])
        return find_maxima(likelihood, point[0], target)

    def _check_continuous(self, likelihood: Likelihood, point: FloatArray) -> None:
        """Refuse a likelihood that is undefined on both sides of a point, along some parameter."""
        moves = 1.23e-3 * np.diag(np.where(point == 0, likelihood.box[2], point))
        near = np.clip(point + np.vstack([moves, -moves]), *likelihood.box[:2])
        fails = np.isnan(likelihood.values(near, first_row(len(near)))).reshape(2, -1)
        stays = (near == point).all(axis=1).reshape(2, -1)
        if len(isolated := np.flatnonzero((fails | stays).all(axis=0) & fails.any(axis=0))):
            raise ValueError(
                f"the log likelihood is NaN as soon as {self.names[isolated[0]]} leaves its start. "
                "For a whole number, write factorials with scipy.special.gammaln, and round it in "
                "simulate alone. For parameters with a fixed sum, leave one out"
            )

    def first_guess(self, data: Any) -> FloatArray:
        """Return the θ from which the search for these data's fit begins."""
        return self.start

    def reported(self, thetas: FloatArray) -> FloatArray:
        """Turn maximum likelihood estimates into those reported, such as an unbiased variance."""
        return thetas

    @np.errstate(all="ignore")
    def fit(self, stack: Any, start: FloatArray | None = None) -> FloatArray:
        """Return each data set's estimate as a row of θ, or of NaN if the fit fails.

        `start` is the θ at which they were simulated. Without it each is fitted from many starts,
        and a failure raises.
        """
        members = list(Stack(stack, _count(stack), self.vectorized).members())
        if start is None:
            return self.reported(np.array([self.maxima(data).usable_theta for data in members]))
        # The frame comes from a fixed data set, so that no fit depends on the rest of its stack.
        typical = self.likelihood(self.simulate(start, members[0], np.random.default_rng(0), 1))
        point = typical.points(np.array([start], float), first_row(1))[0]
        starts = fits.starts_at(typical, point, np.diag(typical.box[2] / 10))
        likelihood, rows = self.likelihood(stack), np.arange(len(members))
        found = fits.fit(likelihood, len(rows), starts)
        thetas = likelihood.thetas(fits.off_open_bounds(likelihood, found, rows), rows)
        return self.reported(np.where(found.settled[:, None], thetas, np.nan))

    def fit_notes(self, data: Any, theta: FloatArray) -> Sequence[str]:
        """Return notes on anything irregular about the fit of these data."""
        return self.notes_on(self.maxima(data))

    def misfit(self, data: Any, theta: FloatArray) -> Sequence[str]:
        """Return notes on any plain sign that the data do not follow the model."""
        return ()

    def check_holds(self, smaller: "Family") -> Sequence[str]:
        """Raise if `smaller` is plainly not nested in this family. Return notes on any doubt."""
        if smaller.baseline != self.baseline:
            raise ValueError(
                "partial likelihoods can be compared only with each other, and with the same "
                "strata and the same method for ties"
            )
        return ()

    def notes_on(self, maxima: Maxima) -> Sequence[str]:
        """Return notes on a fit that is flat, stepped, blurred or far from its start."""
        notes = maxima.rounding_notes
        if flat := [self.names[j] for j in maxima.unidentified()]:
            notes.append(
                f"the likelihood does not fall along {', '.join(flat)}: either the data cannot "
                "identify that, or its estimate is infinite, or the start is poor"
            )
        if steps := [self.names[j] for j in maxima.stepped()]:
            notes.append(
                f"the likelihood is a step function of {', '.join(steps)}, so a fit may miss its "
                "highest step; a Model with your own fit is safer"
            )
        if maxima.left_the_start:
            notes.append(
                "the start leads to a lower peak of the likelihood than another that was found, "
                "and there may be a higher one still; try other starts"
            )
        return notes


def read_start(
    start: Any, bounds: Any, names: Sequence[str] | None = None
) -> tuple[tuple[str, ...], FloatArray, FloatArray]:
    """Return the names (by default ``theta[j]``), the start, and rows of lows and highs."""
    if hasattr(start, "keys"):
        given = {str(name): value for name, value in dict(start).items()}
        if names is not None and set(given) != set(names):
            raise ValueError(f"start must name {list(names)}; got {list(given)}")
        names = tuple(given) if names is None else names
        start = [given[name] for name in names]
    theta = finite_array("start", start, ndim=(0, 1)).reshape(-1).copy()
    names = tuple(f"theta[{j}]" for j in range(len(theta))) if names is None else tuple(names)
    if len(names) != len(theta):
        raise ValueError(f"start must have a value for each of {list(names)}; got {len(theta)}")
    if isinstance(bounds, Mapping):
        for name in bounds:
            if name not in names:
                raise unknown("parameter", name, names)
        bounds = [bounds.get(name, (None, None)) for name in names]
    limits = np.array(check_bounds(bounds, len(theta)))
    if len(outside := np.flatnonzero((theta < limits[0]) | (theta > limits[1]))):
        j = outside[0]
        raise ValueError(
            f"{names[j]} starts at {theta[j]:g}, outside its bounds {tuple(limits[:, j].tolist())}"
        )
    return names, theta, limits


def read_target(target: Any, family: Family) -> Any:
    """Return a function of stacked θ, or a mapping of them if `target` gives several."""
    named = family.named_targets()
    if isinstance(target, str):
        if target not in named:
            raise unknown("parameter", target, named)
        if family.names.count(target) > 1:
            raise ValueError(f"several parameters are called {target!r}; give each its own name")
        return named[target]
    if callable(target):
        return family.written_target(target)
    if isinstance(target, Sequence) and all(isinstance(name, str) for name in target):
        target = {name: name for name in target}
    parts = target.values() if isinstance(target, Mapping) else ()
    if parts and all(isinstance(one, str) or callable(one) for one in parts):
        return {name: read_target(one, family) for name, one in target.items()}
    raise TypeError(
        f"target must be one of {', '.join(map(repr, named))}, a function, or a mapping from "
        f"names to those; got {target!r}"
    )


def start_box(family: Family) -> FloatArray:
    """Return a family's bounds, and the typical sizes that its start suggests."""
    return box_around(family.start, *family.bounds)


def _count(stack: Any) -> int:
    """Return the number of data sets in a stack."""
    if isinstance(stack, Mapping):
        return len(next(iter(stack.values())))
    return len(stack[-1] if isinstance(stack, tuple) else stack)
