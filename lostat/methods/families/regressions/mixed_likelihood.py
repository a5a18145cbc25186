"""The likelihood of a linear mixed model, by ML or REML, and its fits.

Given the variances' ratios, the coefficients and the residual variance have closed forms (Bates,
Mächler, Bolker and Walker, 2015). So the fit, and the fit with one parameter held, search over
those ratios alone.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.families.regressions.design import Predictors
from lostat.methods.families.regressions.mixed_blocks import Blocks
from lostat.methods.families.regressions.mixed_coordinates import FURTHEST, Chart, Correlation
from lostat.methods.likelihood.base import Likelihood, Target, in_blocks
from lostat.methods.likelihood.fits import TOLERANCE
from lostat.methods.numerics.differences import Rows
from lostat.methods.numerics.maximize import Objective, maximize

# With unequal groups the likelihood can have two peaks, so a search starts from the best of these
# multiples of the typical variances.
_RATIOS = np.expm1([0.05, 0.4, 1.0, 1.8, 2.8, 4.0, 6.0, 9.0, 14.0])


class Responses:
    """A stack of responses, reduced to evaluate a mixed model's ML or REML log likelihood."""

    def __init__(
        self, predictors: Predictors, blocks: Blocks, stack: FloatArray, restricted: bool
    ) -> None:
        self.predictors, self._blocks, self._restricted = predictors, blocks, restricted
        self.ordinary = predictors.project(stack)
        self._data = blocks.reduce(stack - self.ordinary @ predictors.basis.T)
        n, size = predictors.basis.shape
        self._degrees, self.width = n - size * restricted, (size + 1) ** 2
        # The restricted likelihood is usually written for X itself, and not for its basis.
        self._constant = 2 * np.linalg.slogdet(predictors.to_coordinates)[1]

    def heights(
        self,
        chart: Chart,
        points: FloatArray,
        rows: Rows,
        coefficients: "FloatArray | Held | None" = None,
        best_scale: bool = False,
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the log likelihoods, with the coefficients and residual variances that they use.

        The `coefficients` are in the orthogonal basis. If None they are profiled out, and if `Held`
        they are profiled under that constraint. `best_scale` profiles out the residual variance.
        """
        factors, components, scales = chart.relative(points)
        weighted = partial(self._blocks.products, self._data, rows, factors, components)
        is_given = isinstance(coefficients, np.ndarray)
        products, deviances, restriction = weighted(sweep=not is_given)
        if isinstance(coefficients, np.ndarray):
            shifts = np.column_stack([coefficients - self.ordinary[rows], -np.ones(len(rows))])
            best, squares = coefficients, np.einsum("ri,rij,rj->r", shifts, products, shifts)
            restriction = weighted(sweep=True)[2] if self._restricted else restriction
        else:
            best, squares = self.ordinary[rows] + products[:, -1, :-1], products[:, -1, -1]
        if isinstance(coefficients, Held):
            normal = coefficients.normal
            moves, misses = products[:, :-1, :-1] @ normal, coefficients.wanted - best @ normal
            steps = misses / (moves @ normal)
            best, squares = best + steps[:, None] * moves, squares - steps * misses
        scales = squares / self._degrees if best_scale else scales
        deviances = deviances + self._degrees * np.log(2 * np.pi * scales) + squares / scales
        if self._restricted:
            deviances += restriction + self._constant
        return -deviances / 2, best, scales


@dataclass(frozen=True)
class Held:
    """The constraint ``coefficients @ normal = wanted``."""

    normal: FloatArray
    wanted: FloatArray


class MixedLikelihood(Likelihood):
    """The likelihood of a mixed model, for a stack of responses.

    A point is the chart's coordinates, then the coefficients if the target `needs` them.
    """

    def __init__(self, responses: Responses, chart: Chart, needs: bool, is_linear: bool) -> None:
        self._responses, self._chart, self._needs = responses, chart, needs
        self._predictors, self.is_concave = responses.predictors, is_linear

    @cached_property
    def box(self) -> FloatArray:  # type: ignore[override]
        scale = float(self.fitted[0, -1])
        coefficients = [[-np.inf], [np.inf], [np.sqrt(scale)]]
        count = len(self._predictors.names) * self._needs
        return np.hstack([self._chart.box(scale), np.tile(coefficients, count)])

    def values(self, points: FloatArray, rows: Rows) -> FloatArray:
        return in_blocks(lambda *at: self._at(*at)[0], points, rows, self._responses.width // 4)

    def thetas(self, points: FloatArray, rows: Rows) -> FloatArray:
        size = self._chart.size
        coefficients = points[:, size:] if self._needs else self._at(points, rows)[1]
        variances = self._chart.variances(points[:, :size])
        return np.hstack([coefficients @ self._predictors.to_coefficients, variances])

    def points(self, thetas: FloatArray, rows: Rows) -> FloatArray:
        size = len(self._predictors.names)
        coefficients = thetas[:, :size] @ self._predictors.to_coordinates
        return np.hstack(
            [self._chart.points(thetas[:, size:]), coefficients[:, : size * self._needs]]
        )

    def targets(self, target: Target, points: FloatArray, rows: Rows) -> FloatArray:
        if isinstance(target, Correlation):  # which has a value here even if a variance is zero
            return points[:, self._chart.slot]
        if self._needs:
            return target(self.thetas(points, rows))
        unused = np.ones((len(rows), len(self._predictors.names)))
        return target(np.hstack([unused, self._chart.variances(points)]))

    def normal(self, index: int) -> FloatArray | None:
        chart, place = self._chart, index - len(self._predictors.names)
        if place < 0:
            return np.append(np.zeros(chart.size), self._predictors.to_coefficients[:, index])
        return np.eye(chart.size)[chart.slot] if place == chart.place else None

    @cached_property
    def fitted(self) -> FloatArray:
        """The ML or REML estimate of θ for each response, or NaN."""
        chart = replace(self._chart, place=None, is_correlation=False)
        rows = np.arange(len(self._responses.ordinary))
        search = _Search(self._responses, chart, rows)
        with np.errstate(all="ignore"):
            points, coefficients = search.run(search.from_grid(np.ones(len(rows))))
            # A factor of zero is only approached.
            points[np.abs(points[:, :-1]).max(axis=1) < 1e-6, :-1] = 0.0
            coefficients = coefficients @ self._predictors.to_coefficients
            return np.hstack([coefficients, chart.variances(points)])

    @np.errstate(all="ignore")
    def exact_fits(self) -> FloatArray:
        return self.points(self.fitted, np.arange(len(self.fitted)))

    @np.errstate(all="ignore")
    def exact_held_fits(self, normal: FloatArray, wanted: FloatArray, rows: Rows) -> FloatArray:
        chart, fitted = self._chart, self.fitted[rows, -self._chart.size :]
        if not len(rows):
            return np.empty((0, len(normal)))
        search = _Search(self._responses, chart, rows, wanted, normal[chart.size :])
        # The fit itself may be singular, which is a saddle in these coordinates.
        inside = fitted + 0.01 * fitted[:, -1:] * np.append(chart.typical[:-1], 0.0)
        starts = [chart.points(inside), *search.from_grid(fitted[:, -1])]
        if chart.is_correlation:  # either variance may give way
            starts += [np.where(np.arange(chart.size) == j, 0.0, starts[0]) for j in (0, 2)]
        points, coefficients = search.run(starts)
        return np.hstack([points, coefficients]) if self._needs else points

    def _at(self, points: FloatArray, rows: Rows) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return `Responses.heights` at these points."""
        size = self._chart.size
        coefficients = points[:, size:] if self._needs else None
        return self._responses.heights(self._chart, points[:, :size], rows, coefficients)


class _Search(Objective):
    """The likelihood in the coordinates that have no closed form, with any target at `wanted`.

    The target is the chart's own if it has one, and otherwise the coefficients times `normal`.
    """

    def __init__(
        self,
        responses: Responses,
        chart: Chart,
        rows: Rows,
        wanted: FloatArray | None = None,
        normal: FloatArray | None = None,
    ) -> None:
        self._responses, self._chart, self._rows = responses, chart, rows
        self._normal, self._wanted = normal, wanted
        self._best_scale = chart.place is None or chart.is_correlation
        free = np.arange(chart.size - self._best_scale)
        self._free = free[free != chart.slot]
        self.box = np.ascontiguousarray(chart.box(1.0)[:, self._free])

    def values(self, points: FloatArray, rows: Rows) -> FloatArray:
        return in_blocks(lambda *at: self._at(*at)[0], points, rows, self._responses.width // 4)

    def from_grid(self, scales: FloatArray) -> list[FloatArray]:
        """Return the best start for each row, among variances of every size."""
        chart, count = self._chart, len(scales)
        grid = chart.points(np.column_stack([np.outer(_RATIOS, chart.typical[:-1]), _RATIOS**0]))
        which = np.tile(np.arange(count), len(grid))
        points = np.repeat(grid, count, axis=0)
        points[:, -1] = np.log(scales[which])
        heights = np.nan_to_num(self.values(points[:, self._free], which), nan=-np.inf)
        return [points[heights.reshape(-1, count).argmax(axis=0) * count + np.arange(count)]]

    def run(self, starts: list[FloatArray]) -> tuple[FloatArray, FloatArray]:
        """Maximize from each start. Return each row's best point and coefficients, or NaN."""
        which = np.arange(len(self._rows))
        points = np.ascontiguousarray(np.concatenate(starts)[:, self._free])
        owners, frame = np.tile(which, len(starts)), np.diag(self.box[2] / 2)
        ends = maximize(self, points, owners, frame)
        # Where the first variance is nearly zero, the factor turns along a flat, curved ridge.
        if len(slow := np.flatnonzero(~ends.settled & np.isfinite(ends.values))):
            ends[slow] = maximize(self, ends.points[slow], owners[slow], frame, tolerance=TOLERANCE)
        heights = np.where(ends.settled, ends.values, -np.inf).reshape(len(starts), -1)
        ends = ends[heights.argmax(axis=0) * len(which) + which]
        _, coefficients, scales = self._at(ends.points, which)
        points = self._whole(ends.points, which)
        if self._best_scale:
            points[:, -1] = np.log(scales)
        is_exact = ((ends.points == FURTHEST) & (self.box[1] == FURTHEST)).any(axis=1)
        failed = ~ends.settled | is_exact
        points[failed], coefficients[failed] = np.nan, np.nan
        return points, coefficients

    def _whole(self, points: FloatArray, which: Rows) -> FloatArray:
        """Fill in the coordinates that are not searched, such as a held target."""
        whole = np.zeros((len(points), self._chart.size))
        whole[:, self._free] = points
        if self._wanted is not None and self._chart.slot is not None:
            whole[:, self._chart.slot] = self._wanted[which]
        return whole

    def _at(self, points: FloatArray, which: Rows) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return `Responses.heights` at these free coordinates, with any target held."""
        held = None
        if self._normal is not None and self._wanted is not None and self._chart.slot is None:
            held = Held(self._normal, self._wanted[which])
        whole, rows = self._whole(points, which), self._rows[which]
        return self._responses.heights(self._chart, whole, rows, held, self._best_scale)
