"""Binomial, Poisson and gamma regressions by maximum likelihood, with infinite estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special, stats

from lostat.core.arguments import FloatArray, finite_array
from lostat.methods.families.draws import count_quantiles, gamma_quantiles, open_uniforms
from lostat.methods.families.regressions.base import Regression
from lostat.methods.families.regressions.basis import BasisLikelihood
from lostat.methods.families.regressions.design import Predictors
from lostat.methods.families.regressions.links import Link, Response, log_likelihood
from lostat.methods.likelihood.base import Likelihood, Target
from lostat.methods.numerics.differences import Expansion, Rows
from lostat.methods.numerics.gamma import log_gamma
from lostat.methods.numerics.maximize import maximize

_BLOCK = 2**14  # numbers at a time, to stay in the cache
# Where a link lets a mean leave its range, a response at the end of it is moved in by this much.
# That is a log barrier, which keeps a maximum on the edge within Newton's reach.
_BARRIER = 1e-5
_CERTAIN = 1e-7  # an outcome whose other values have less chance than this is fitted perfectly


class Generalized(Regression):
    """A binomial, Poisson or gamma GLM. Each response is a mean of `weights` observations.

    Rows with `frequencies` were grouped by their response, which hides how much it varies.
    `trials` is each row's successes and failures, which a frequency may multiply in its weight.
    A gamma model's scale is Pearson's estimate, as in statsmodels, unless it is `by_deviance`.
    """

    def __init__(
        self,
        matrix: FloatArray,
        names: Sequence[str],
        start: FloatArray,
        *,
        response: Response,
        link: Link,
        weights: FloatArray,
        trials: FloatArray,
        offset: FloatArray,
        frequencies: FloatArray,
        by_deviance: bool = False,
    ) -> None:
        super().__init__(Predictors(matrix, names), ("scale",) * (response == "gamma"), start)
        self.response, self.link, self.weights, self.offset = response, link, weights, offset
        self.fitted, self.frequencies, self.trials = self.start[: len(names)], frequencies, trials
        self.by_deviance = by_deviance
        if link.name == "power" or (response == "binomial" and link.name == "log"):
            self.constraint = self.has_valid_means
        # A typical change in η, which a power link measures as it does the response.
        typical = np.abs(matrix @ self.fitted + offset).mean()
        self.unit = typical if link.name == "power" else 1.0

    def coerce_data(self, data: Any) -> FloatArray:
        if self.response == "binomial" and np.ndim(data) == 2:
            rows = self._in_fitted_order(data)
            data = self._shares(rows) if np.shape(rows) == (len(self.weights), 2) else rows
        y = super().coerce_data(data)
        totals = y * self.weights
        wrong = (y < 0) | (np.abs(totals - np.rint(totals)) > 1e-6 + 1e-9 * totals)
        wanted = (
            "a count" if (self.weights == 1).all() else "a count, when multiplied by its weight"
        )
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

    def likelihood(self, stack: FloatArray, target: Target | None = None) -> Likelihood:
        kind = _GammaLikelihood if self.response == "gamma" else _Likelihood
        return kind(self, np.asarray(stack, dtype=float))

    @np.errstate(all="ignore")
    def log_likelihood(self, stack: FloatArray, thetas: FloatArray) -> FloatArray:
        y, weights = np.asarray(stack, dtype=float), self.weights
        eta = thetas[:, : len(self.coefficients)] @ self.predictors.matrix.T + self.offset
        logs = self.link.log_mean(eta)[0]
        if self.response == "gamma":
            shapes = weights / thetas[:, -1:]
            terms = stats.gamma.logpdf(y, shapes, scale=np.exp(logs) / shapes)
            return np.asarray(terms.sum(axis=1))
        # A row that stands for several observations has the constant of each, not of their sum.
        sizes = weights / self.frequencies
        counts = y * sizes
        terms = np.where(y == 0, 0.0, counts * logs) - special.gammaln(counts + 1)
        if self.response == "poisson":
            terms += counts * np.log(sizes) - sizes * np.exp(logs)
        else:
            terms += np.where(y == 1, 0.0, (sizes - counts) * self.link.log_complement(eta)[0])
            terms += special.gammaln(sizes + 1) - special.gammaln(sizes - counts + 1)
        return np.asarray(terms @ self.frequencies)

    def first_guess(self, data: FloatArray) -> FloatArray:
        theta = super().first_guess(data)
        return theta if np.isfinite(theta).all() else self._finite_fit(data)

    def fit(self, stack: FloatArray, start: FloatArray | None = None) -> FloatArray:
        responses = np.asarray(stack, dtype=float)
        size = len(self.predictors.names)
        with np.errstate(all="ignore"):
            warm = None if start is None else start[:size] @ self.predictors.to_coordinates
            points = self._maximize(responses, warm)
            coefficients = points @ self.predictors.to_coefficients
            if self.response == "gamma":
                excess = responses / self._means(self._predict(points)) - 1
                squares = 2 * (excess - np.log1p(excess)) if self.by_deviance else excess**2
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
        if self.response == "binomial":
            return count_quantiles(stats.binom, (self.weights, means), uniforms) / self.weights
        return count_quantiles(stats.poisson, (self.weights * means,), uniforms) / self.weights

    def misfit(self, data: FloatArray, theta: FloatArray) -> Sequence[str]:
        """Return notes on separation or overdispersion."""
        infinite = [name for name, x in zip(self.names, theta, strict=True) if np.isinf(x)]
        if infinite:
            return (
                f"the predictors fit some responses perfectly, so the estimate of "
                f"{', '.join(infinite)} is infinite",
            )
        degrees = len(data) - len(theta)
        if self.response == "gamma" or (self.frequencies != 1).any() or not degrees:
            return ()
        with np.errstate(all="ignore"):
            means = self._means(self.linear_predictor(theta) + self.offset)
        variances = means * (1 - means if self.response == "binomial" else 1) / self.weights
        counted = variances * self.weights**2 > 0.5
        return overdispersion(
            (data - means)[counted] ** 2 / variances[counted],
            degrees * counted.mean(),
            self.response,
        )

    def _finite_fit(self, data: FloatArray) -> FloatArray:
        """Fit the data with half a count for each coefficient, spread over the observations."""
        added = len(self.names) / len(data)
        trials = self.weights + added * (self.response == "binomial")
        with np.errstate(all="ignore"):
            points = self._maximize(((data * self.weights + added / 2) / trials)[None], None)
        return np.asarray(points[0] @ self.predictors.to_coefficients)

    def has_valid_means(self, theta: FloatArray) -> bool:
        """Tell whether θ gives every observation a mean that the response can have."""
        with np.errstate(all="ignore"):
            logs = self.link.log_mean(self.linear_predictor(theta) + self.offset)[0]
        return bool((logs <= 0).all() if self.response == "binomial" else (logs < np.inf).all())

    def _means(self, eta: FloatArray) -> FloatArray:
        return np.exp(self.link.log_mean(eta)[0])

    def _predict(self, points: FloatArray) -> FloatArray:
        """Return the linear predictors at these coordinates, with the offset."""
        return points @ self.predictors.basis.T + self.offset

    def _maximize(self, responses: FloatArray, warm: FloatArray | None) -> FloatArray:
        """Return each sample's fitted coordinates, or NaN. Failures are retried from new starts."""
        likelihood = _Likelihood(self, responses)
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
            frame = np.eye(starts.shape[1]) * self.unit / np.sqrt(self.weights.sum())
            found = maximize(likelihood, starts, left, frame, tolerance=1e-11)
            points[left[found.settled]] = found.points[found.settled]
            left = left[~found.settled]
        return points

    def _guess(self, responses: FloatArray) -> FloatArray:
        """Return starting coordinates, by least squares on the linked responses."""
        if self.response != "gamma":
            trials = self.weights + (self.response == "binomial")
            responses = (responses * self.weights + 0.5) / trials
        return self.predictors.project(self.link(responses) - self.offset)

    def _divergence(
        self, responses: FloatArray, points: FloatArray
    ) -> tuple[FloatArray, NDArray[np.intp]]:
        """Detect separation: return each coefficient's sign if infinite (else 0), and a count.

        The count is of each sample's directions that move only perfectly fitted observations.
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


def overdispersion(squares: FloatArray, degrees: float, law: str) -> tuple[str, ...]:
    """Return a note if the sum of squared Pearson residuals is too large for χ² on `degrees`."""
    statistic = squares.sum()
    if degrees >= 1 and statistic > max(stats.chi2.isf(1e-3, degrees), 1.25 * degrees):
        return (
            f"the responses vary {statistic / degrees:.2g} times as much as the {law} model "
            "allows. So an interval is likely to be too short, and a p-value too small",
        )
    return ()


class _Likelihood(BasisLikelihood):
    """The likelihood of the coefficients, in the orthogonal basis, for a dispersion of one."""

    is_concave = True

    def __init__(self, family: Generalized, responses: FloatArray) -> None:
        super().__init__(family.predictors.to_coefficients, family.predictors.to_coordinates)
        self._family, self._responses, self._size = family, responses, len(family.predictors.names)
        self.box = np.tile([[-np.inf], [np.inf], [family.unit]], self._size)
        if family.constraint is not None and family.response != "gamma":
            least = _BARRIER * (family.link.name == "power") / family.weights
            most = 1 - _BARRIER / family.weights if family.response == "binomial" else np.inf
            self._responses = np.clip(responses, least, most)

    def derivatives(self, points: FloatArray, rows: Rows) -> Expansion:
        family, basis, weights = self._family, self._family.predictors.basis, self._family.weights
        values, bends = np.empty(len(rows)), np.empty((len(rows), len(weights)))
        gradients, weighted = np.empty(points.shape), basis * weights[:, None]
        step = max(1, _BLOCK // len(weights))
        for begin in range(0, len(rows), step):
            block = slice(begin, begin + step)
            y, eta = self._responses[rows[block]], points[block] @ basis.T + family.offset
            term, slope, bend = log_likelihood(family.response, family.link, y, eta)
            values[block], gradients[block] = term @ weights, slope @ weighted
            np.multiply(bend, weights, out=bends[block])
        # A mean outside its range is impossible, and no failure of the arithmetic.
        return np.where(np.isnan(values), -np.inf, values), gradients, family.predictors.gram(bends)


class _GammaLikelihood(_Likelihood):
    """A gamma regression's likelihood, whose last coordinate is the log dispersion."""

    def __init__(self, family: Generalized, responses: FloatArray) -> None:
        super().__init__(family, responses)
        self.box = np.column_stack([self.box, [-np.inf, np.inf, 1.0]])
        self._logs = np.log(responses) @ family.weights
        self._weights, self._counts = np.unique(family.weights, return_counts=True)

    def thetas(self, points: FloatArray, rows: Rows) -> FloatArray:
        return np.column_stack([super().thetas(points[:, :-1], rows), np.exp(points[:, -1])])

    def points(self, thetas: FloatArray, rows: Rows) -> FloatArray:
        return np.column_stack([super().points(thetas[:, :-1], rows), np.log(thetas[:, -1])])

    def normal(self, index: int) -> FloatArray | None:
        return np.append(self._to_coefficients[:, index], 0.0) if index < self._size else None

    def derivatives(self, points: FloatArray, rows: Rows) -> Expansion:
        total, slopes, bends = super().derivatives(points[:, :-1], rows)
        rates = np.exp(-points[:, -1])
        total, shapes = (total + self._logs[rows]) * rates, np.outer(rates, self._weights)
        logs, (value, slope, bend) = np.log(shapes), log_gamma(shapes)
        values = total + (shapes * logs - value) @ self._counts
        by_rate = total + (shapes * (logs + 1) - slope) @ self._counts
        gradients = np.column_stack([slopes * rates[:, None], -by_rate])
        hessians = np.empty((len(rows), self._size + 1, self._size + 1))
        hessians[:, :-1, :-1] = bends * rates[:, None, None]
        hessians[:, -1] = hessians[:, :, -1] = -gradients
        hessians[:, -1, -1] += (shapes + slope - bend) @ self._counts
        return values, gradients, hessians
