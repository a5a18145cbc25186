"""Least squares whose errors have unknown variances, and may be correlated within clusters.

There is no likelihood. A resample multiplies each cluster's residuals by one random weight, which
is the wild bootstrap. `lostat.interval` inverts it in `inversion.wild_route`.
"""

from collections.abc import Sequence
from typing import Any, NoReturn

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.families.regressions.base import Regression
from lostat.methods.families.regressions.linear import Linear
from lostat.methods.numerics.differences import Rows

# Residuals are divided by a power of one less their leverage: in the t statistic, and in resamples.
# A large cluster pulls the fit towards itself, so it is resampled with its errors of prediction.
_POWERS = {"HC0": (0, 0), "HC1": (0, 0), "HC2": (0.5, 0.5), "HC3": (1, 1), "CLUSTER": (0, 1)}
_TWO_POINTS = np.array([-1.0, 1.0])
# Under a dozen clusters, signs alone give too few distinct resamples. These are Webb's weights.
_SIX_POINTS, _FEW = np.outer(_TWO_POINTS, np.sqrt([0.5, 1.0, 1.5])).ravel(), 12


class Robust(Regression):
    """Least squares with robust errors, as a family that has no likelihood.

    `clusters` numbers each row's cluster from zero. With none, each row is its own.
    """

    statistic_name = "robust t"
    draws_by_inversion = False

    def __init__(self, linear: Linear, clusters: Rows | None, powers: tuple[float, float]) -> None:
        super().__init__(linear.predictors, ("scale",), linear.start)
        self.linear, self.is_clustered = linear, clusters is not None
        self.power_in_t, self.power_in_resamples = powers
        self.clusters = np.arange(len(linear.roots)) if clusters is None else clusters
        self.count = int(self.clusters.max()) + 1
        self.basis = linear.weighted.basis / np.sqrt(len(self.clusters))
        if self.count < 2:
            raise ValueError("clustered errors need at least two clusters")

    def fit(self, stack: FloatArray, start: FloatArray | None = None) -> FloatArray:
        return self.linear.fit(stack)

    def likelihood(self, *_: Any, **__: Any) -> NoReturn:
        raise ValueError(
            "a fit with robust errors has no likelihood. Use lostat.interval or lostat.confint, "
            "or fit it without cov_type"
        )

    log_likelihood = likelihood

    def simulate(
        self, theta: FloatArray, data: FloatArray, rng: np.random.Generator, size: int
    ) -> FloatArray:
        fitted = self.fit(data[None])[0]
        errors = self.inflated(self.residuals(data, fitted), self.basis, self.power_in_resamples)
        errors *= np.sqrt(theta[-1] / fitted[-1]) / self.linear.roots
        means = self.linear_predictor(theta) + self.linear.offset
        return np.asarray(means + self.weights(rng, size)[:, self.clusters] * errors)

    def residuals(self, data: FloatArray, theta: FloatArray) -> FloatArray:
        """Return the residuals, times the square roots of the fit's weights."""
        errors = data - self.linear.offset - self.linear_predictor(theta)
        return np.asarray(errors * self.linear.roots)

    def inflated(self, residuals: FloatArray, basis: FloatArray, power: float) -> FloatArray:
        """Correct rows of residuals for leverage: apply (I − H)^(−power) within each cluster.

        H is the hat matrix of the orthonormal `basis`. What it fits exactly is left as it is.
        """
        inflated, order = residuals.copy(), np.argsort(self.clusters)
        if not power:
            return inflated
        sizes = np.bincount(self.clusters)[self.clusters[order]]
        for size in np.unique(sizes):
            rows = order[sizes == size].reshape(-1, size)
            axes, lengths, _ = np.linalg.svd(basis[rows], full_matrices=False)
            gains = np.where(lengths > 1 - 1e-9, 1.0, 1 - lengths**2) ** -power - 1
            parts = gains * (residuals[..., rows][..., None, :] @ axes)[..., 0, :]
            inflated[..., rows] += (axes @ parts[..., None])[..., 0]
        return inflated

    def weights(self, rng: np.random.Generator, size: int) -> FloatArray:
        """Draw a weight for each cluster of each resample."""
        return rng.choice(_SIX_POINTS if self.count < _FEW else _TWO_POINTS, (size, self.count))

    def fewest_clusters(self, contrast: FloatArray, influence: FloatArray) -> int:
        """Return how few clusters a contrast rests on: the treated or the untreated, if fewer."""
        marks: list[Any] = [np.abs(influence) > 1e-9 * np.abs(influence).max()]
        for column in self.predictors.matrix.T[contrast != 0]:
            if np.ptp(column):
                marks += [column != usual for usual in (0, column.min(), column.max())]
        counts = [len(np.unique(self.clusters[mark])) for mark in marks]
        if np.isin(self.predictors.matrix[:, contrast != 0], (0, 1)).all():
            # A reference level has no column, so count the clusters that pull each way, by weight.
            pulls = [np.bincount(self.clusters, np.maximum(s * influence, 0)) for s in (-1, 1)]
            total = np.abs(influence).sum()
            counts += [round(x.sum() ** 2 / (x @ x)) for x in pulls if x.sum() > total / 3]
        return min(counts)


def read_robust(fit: Any, plain: Regression) -> Robust:
    """Build the model of a fit that has a `cov_type`, from the model that it would have without."""
    kind = str(fit.cov_type).upper()
    if not isinstance(plain, Linear) or kind not in _POWERS:
        raise ValueError(
            f"the fit has cov_type={fit.cov_type!r}, but lostat's robust intervals are for least "
            "squares with HC0 to HC3 or cluster. Fit it without cov_type if the plain model holds"
        )
    return Robust(
        plain, _numbered(fit.cov_kwds["groups"]) if kind == "CLUSTER" else None, _POWERS[kind]
    )


def _numbered(groups: Sequence[Any]) -> Rows:
    """Number each row's cluster from zero. Clustering in two ways is refused."""
    labels = np.asarray(groups).squeeze()
    if labels.ndim != 1:
        raise ValueError(
            "the fit is clustered in two ways, and the wild bootstrap here takes one. If one way "
            "is nested in the other, cluster by the coarser"
        )
    return np.unique(labels, return_inverse=True)[1]
