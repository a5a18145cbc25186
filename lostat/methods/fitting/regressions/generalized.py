"""Binomial, Poisson and gamma regressions by maximum likelihood, with infinite estimates."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from lostat.core.arguments import FloatArray, finite_array
from lostat.methods.fitting.draws import count_quantiles, gamma_quantiles, open_uniforms
from lostat.methods.fitting.newton import CLIMBING, Expansion, Rows, climb
from lostat.methods.fitting.regressions.base import Regression
from lostat.methods.fitting.regressions.design import Predictors
from lostat.methods.fitting.regressions.links import Link, Response, log_likelihood
from lostat.methods.fitting.targets import is_ratio, ratio_direction, rising_direction, signed_root

_BLOCK = 2**14  # numbers at a time, to stay in the cache
_CERTAIN = 1e-7  # an outcome whose other values have less chance than this is fitted perfectly


class Generalized(Regression):
    """Each response is a mean of `weights` trials, counts or gamma values.

    Rows are `tallied` if they were grouped by their response, which hides how much it varies.
    `trials` is each row's successes and failures, which a frequency may multiply in its weight.
    """

    def __init__(
        self,
        matrix: FloatArray,
        names: Sequence[str],
        target: Any,
        *,
        response: Response,
        link: Link,
        weights: FloatArray,
        trials: FloatArray,
        offset: FloatArray,
        fitted: FloatArray,
        tallied: bool,
    ) -> None:
        super().__init__(Predictors(matrix, names), ("scale",) * (response == "gamma"), target)
        self.response, self.link, self.weights, self.offset = response, link, weights, offset
        self.fitted, self.tallied, self.trials = fitted, tallied, trials
        if link.name == "power" or (response == "binomial" and link.name == "log"):
            self.constraint = self.has_valid_means
        # The climb's steps are in units of η, which a power link measures as it does the response.
        typical = np.abs(matrix @ fitted + offset).mean()
        self.unit = typical if link.name == "power" else 1.0

    def coerce_data(self, data: Any) -> FloatArray:
        if self.response == "binomial" and np.ndim(data) == 2:
            rows = self._in_fitted_order(data)
            data = self._shares(rows) if np.shape(rows) == (len(self.weights), 2) else rows
        y = super().coerce_data(data)
        totals = y * self.weights
        wrong = (y < 0) | (np.abs(totals - np.rint(totals)) > 1e-6 + 1e-9 * totals)
        wanted = "a count"
        if self.response == "binomial":
            wrong, wanted = wrong | (y > 1), "a share of its trials, as 0 and 1 are"
        elif self.response == "gamma":
            wrong, wanted = y <= 0, "positive"
        if wrong.any():
            row = np.argmax(wrong)
            raise ValueError(
                f"each {self.response} response must be {wanted}; number {row} is {y[row]:g}"
            )
        return y

    def _shares(self, data: Any) -> FloatArray:
        """Return the share of successes, from columns of successes and of failures."""
        counts = finite_array("the response", data, ndim=2)
        trials = counts.sum(axis=1)
        if (wrong := (trials != self.trials) & (trials != self.weights)).any():
            row = np.argmax(wrong)
            raise ValueError(
                f"the two columns must be successes and failures; in row {row} they sum to "
                f"{trials[row]:g}, and the fit had {self.weights[row]:g} trials"
            )
        return np.asarray(counts[:, 0] / trials)

    def fit(self, responses: FloatArray, start: FloatArray | None = None) -> FloatArray:
        responses = np.asarray(responses, dtype=float)
        size = len(self.predictors.names)
        with np.errstate(all="ignore"):
            warm = None if start is None else start[:size] @ self.predictors.to_coordinates
            points = self._maximize(responses, warm)
            coefficients = points @ self.predictors.to_coefficients
            if self.response == "gamma":  # Pearson's estimate, as in statsmodels
                squares = (responses / self._means(self._predict(points)) - 1) ** 2
                return np.column_stack(
                    [coefficients, squares @ self.weights / (len(self.weights) - size)]
                )
            signs, freedom = self._divergence(responses, points)
            # Where several directions separate the data, the start would choose among them.
            again = freedom > 1
            if start is not None and again.any():
                cold = self._maximize(responses[again], None)
                signs[again] = self._divergence(responses[again], cold)[0]
            return np.where(signs == 0, coefficients, signs * np.inf)

    def simulate(
        self, theta: FloatArray, data: FloatArray, rng: np.random.Generator, size: int
    ) -> FloatArray:
        if not self.has_valid_means(theta):
            raise ValueError(f"the coefficients {theta} give means that the response cannot have")
        with np.errstate(all="ignore"):
            means = self._means(self.linear_predictor(theta) + self.offset)
        if self.response == "gamma":
            values = rng.standard_normal((size, len(means)))
            for weight in np.unique(self.weights):
                shape, alike = weight / theta[-1], self.weights == weight
                values[:, alike] = gamma_quantiles(shape, values[:, alike]) / shape
            return np.asarray(values * means)
        uniforms = open_uniforms(rng, (size, len(means)))
        if self.response == "binomial" and (self.weights == 1).all():
            return np.asarray(uniforms < means, dtype=float)
        for column, weight, mean in zip(uniforms.T, self.weights, means, strict=True):
            if self.response == "binomial":
                column[:] = count_quantiles(stats.binom, (weight, mean), column) / weight
            else:
                column[:] = count_quantiles(stats.poisson, (weight * mean,), column) / weight
        return uniforms

    def fit_notes(self, data: FloatArray, theta: FloatArray) -> tuple[str, ...]:
        super().fit_notes(data, theta)
        infinite = [name for name, x in zip(self.names, theta, strict=True) if np.isinf(x)]
        if infinite:
            return (
                f"the predictors fit some responses perfectly, so the estimate of "
                f"{', '.join(infinite)} is infinite",
            )
        degrees = len(data) - len(theta)
        if self.response == "gamma" or self.tallied or not degrees:
            return ()
        with np.errstate(all="ignore"):
            means = self._means(self.linear_predictor(theta) + self.offset)
        variances = means * (1 - means if self.response == "binomial" else 1) / self.weights
        # Pearson's statistic is near χ² only where counts are not tiny.
        counted = variances * self.weights**2 > 0.5
        degrees *= counted.mean()
        statistic = ((data - means)[counted] ** 2 / variances[counted]).sum()
        if degrees >= 1 and statistic > max(stats.chi2.isf(1e-3, degrees), 1.25 * degrees):
            return (
                f"the responses vary {statistic / degrees:.2g} times as much as the "
                f"{self.response} model allows. The interval assumes that model, and is likely "
                "to be too short",
            )
        return ()

    def signed_statistic(self) -> Callable[..., FloatArray] | None:
        """Return the signed root of the likelihood ratio, for a target such as a contrast."""
        # With no nuisance parameter the estimate itself gives an exact test.
        if self.response == "gamma" or len(self.names) == 1:
            return None
        axes = self.predictors.to_coefficients * self.unit
        normal = rising_direction(self.target, axes)
        if normal is None and not is_ratio(self.target, axes):
            return None
        return _SignedRoot(self, normal)

    def finite_fit(self, data: FloatArray) -> FloatArray:
        """Fit the data with half a count for each coefficient, spread over the observations."""
        added = len(self.names) / len(data)
        trials = self.weights + added * (self.response == "binomial")
        with np.errstate(all="ignore"):
            points = self._maximize(((data * self.weights + added / 2) / trials)[None], None)
        return np.asarray(points[0] @ self.predictors.to_coefficients)

    def has_valid_means(self, theta: FloatArray) -> bool:
        with np.errstate(all="ignore"):
            logs = self.link.log_mean(self.linear_predictor(theta) + self.offset)[0]
        return bool((logs <= 0).all() if self.response == "binomial" else (logs < np.inf).all())

    def fit_on_plane(
        self, normal: FloatArray, responses: FloatArray, theta: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the best coordinates on this plane through theta, and their log-likelihoods."""
        level, origin = np.linalg.svd(normal[None])[2][1:], theta @ self.predictors.to_coordinates

        def objective(moves: FloatArray, rows: Rows, floor: FloatArray) -> Expansion:
            found = self._expand(responses, origin + self.unit * moves @ level, rows)
            return found[0], found[1] @ level.T, level @ found[2] @ level.T

        held = climb(objective, np.zeros((len(responses), len(level))), tolerance=1e-7)
        # Against a wall the climb stalls beside its maximum, so any finite value serves.
        values = np.where(held.status == CLIMBING, np.nan, held.values)
        return origin + self.unit * held.points @ level, values

    def root_along(
        self, normal: FloatArray, responses: FloatArray, theta: FloatArray, fits: FloatArray
    ) -> FloatArray:
        """Return the signed root against the plane through theta that has this normal."""
        with np.errstate(all="ignore"):
            held, heights = self.fit_on_plane(normal, responses, theta)
            points, diverged = fits @ self.predictors.to_coordinates, np.isinf(fits).any(axis=1)
            points[diverged] = self._maximize(responses[diverged], held[diverged])
            gains = self._expand(responses, points, np.arange(len(points)))[0] - heights
            return signed_root((points - held) @ normal, np.where(gains < 1e-6, 0.0, gains))

    def _means(self, eta: FloatArray) -> FloatArray:
        return np.exp(self.link.log_mean(eta)[0])

    def _predict(self, points: FloatArray) -> FloatArray:
        return points @ self.predictors.basis.T + self.offset

    def _maximize(self, responses: FloatArray, warm: FloatArray | None) -> FloatArray:
        """Return each sample's coordinates, or NaN. Each start serves those that are left."""

        def objective(points: FloatArray, rows: Rows, floor: FloatArray) -> Expansion:
            return self._expand(responses, points * self.unit, rows)

        points = np.full((len(responses), len(self.predictors.names)), np.nan)
        left = np.flatnonzero(np.isfinite(responses).all(axis=1))
        fitted = self.fitted @ self.predictors.to_coordinates
        # None stands for a guess from each sample itself.
        for start in (None, fitted) if warm is None else (warm, None, fitted):
            if not len(left):
                break
            if start is None:
                starts = self._guess(responses[left])
            else:
                starts = np.broadcast_to(start, points.shape)[left]
            summits = climb(objective, starts / self.unit, rows=left)
            points[left[summits.settled]] = summits.points[summits.settled] * self.unit
            left = left[~summits.settled]
        return points

    def _guess(self, responses: FloatArray) -> FloatArray:
        if self.response != "gamma":
            trials = self.weights + (self.response == "binomial")
            responses = (responses * self.weights + 0.5) / trials
        return self.predictors.project(self.link(responses) - self.offset)

    def _expand(self, responses: FloatArray, points: FloatArray, rows: Rows) -> Expansion:
        values, bends = np.empty(len(rows)), np.empty((len(rows), len(self.weights)))
        gradients = np.empty(points.shape)
        step = max(1, _BLOCK // len(self.weights))
        for begin in range(0, len(rows), step):
            block = slice(begin, begin + step)
            y, eta = responses[rows[block]], self._predict(points[block])
            term, slope, bend = log_likelihood(self.response, self.link, y, eta)
            values[block], bends[block] = term @ self.weights, bend * self.weights
            gradients[block] = (slope * self.weights) @ self.predictors.basis
        return values, gradients * self.unit, self.predictors.gram(bends) * self.unit**2

    def _divergence(
        self, responses: FloatArray, points: FloatArray
    ) -> tuple[FloatArray, NDArray[np.intp]]:
        """Return the sign of each coefficient that is infinite, and how many directions are free.

        A direction is free if it moves only observations that are fitted perfectly.
        """
        signs, freedom = np.zeros(points.shape), np.zeros(len(points), np.intp)
        if self.link.name == "power":
            return signs, freedom
        eta = self._predict(points)
        perfect = (responses == 0) & (eta < self.link(_CERTAIN / self.weights))
        if self.link.for_probabilities:
            perfect |= (responses == 1) & (
                eta > self.link(1 - np.maximum(_CERTAIN / self.weights, 1e-15))
            )
        rows = np.flatnonzero(perfect.any(axis=1))
        if len(rows):
            sizes, directions = np.linalg.eigh(self.predictors.gram(1.0 - perfect[rows]))
            free = sizes < 1e-12 * len(self.weights)
            along = np.einsum("rij,ri->rj", directions, points[rows]) * free
            drift = np.einsum("rij,rj->ri", directions, along) @ self.predictors.to_coefficients
            effects = np.abs(drift) * self.predictors.lengths
            signs[rows] = np.sign(drift) * (effects > 1e-7 * effects.max(axis=1, keepdims=True))
            freedom[rows] = free.sum(axis=1)
        return signs, freedom


@dataclass(frozen=True)
class _SignedRoot:
    """With no `normal` the target is a ratio, whose level sets turn with its value."""

    model: Generalized
    normal: FloatArray | None

    @property
    def has_poles(self) -> bool:
        return self.normal is None

    def __call__(self, responses: FloatArray, theta: FloatArray, fits: FloatArray) -> FloatArray:
        normal = self._normal_at(theta)
        if not np.isfinite(normal).all():  # the target has overflowed beside its pole
            return np.zeros(len(responses))
        return self.model.root_along(normal, responses, theta, fits)

    def held_fit(self, data: FloatArray, theta: FloatArray) -> FloatArray:
        """Return the coefficients that fit best among those with theta's target."""
        if not np.isfinite(normal := self._normal_at(theta)).all():
            return theta
        points = self.model.fit_on_plane(normal, data[None], theta)[0]
        return np.asarray(points[0] @ self.model.predictors.to_coefficients)

    def _normal_at(self, theta: FloatArray) -> FloatArray:
        if self.normal is not None:
            return self.normal
        predictors = self.model.predictors
        point = theta @ predictors.to_coordinates
        return ratio_direction(self.model.target, predictors.to_coefficients, point)
