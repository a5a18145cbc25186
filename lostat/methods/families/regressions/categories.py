"""Ordinal and multinomial regressions. A response is the number of its category, from 0."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.families.regressions.design import Predictors
from lostat.methods.families.regressions.links import Link
from lostat.methods.families.regressions.predicted import Predicted, Terms, shared
from lostat.methods.numerics.differences import Expansion


class _Categorical(Predicted):
    """A regression whose response is one of `labels`."""

    labels: Sequence[Any]

    def coerce_data(self, data: Any) -> FloatArray:
        """Return each response's category number, from labels, numbers or indicator columns.

        Values that are valid both as labels and as numbers are read as numbers, unless they come in
        a pandas object and differ from the fitted numbers, or as labels give the fitted response.
        """
        values = np.asarray(self._in_fitted_order(data))
        if values.shape == (self.n_responses, len(self.labels)) and (values.sum(axis=1) == 1).all():
            values, data = values.argmax(axis=1), None  # a column for each category
        numbers = {_key(label): k for k, label in enumerate(self.labels)}
        as_labels = np.array([numbers.get(_key(x), -1) for x in values.ravel().tolist()])
        are_labels = bool((as_labels >= 0).all())
        if values.dtype.kind in "biuf" and np.isin(values, range(len(numbers))).all():
            is_column = hasattr(data, "loc") and not np.array_equal(values, self.observed)
            if not (are_labels and (is_column or np.array_equal(as_labels, self.observed))):
                return super().coerce_data(values)
        elif not are_labels:
            raise ValueError(
                f"each response must be one of {list(self.labels)}, or its number from 0 as in "
                f"fit.model.endog; got {values.ravel().tolist()[np.argmin(as_labels)]!r}"
            )
        return super().coerce_data(as_labels.reshape(values.shape))


def _key(label: Any) -> float | str:
    """Return a key that is equal for 1, 1.0 and "1", since statsmodels converts some labels."""
    try:
        return float(label)
    except (TypeError, ValueError):
        return str(label)


class Multinomial(_Categorical):
    """Multinomial logit: each later category's log odds against the first is a linear predictor."""

    def __init__(self, predictors: Predictors, start: FloatArray, labels: Sequence[str]) -> None:
        matrix, names = predictors.matrix, predictors.names
        parts = [Predictors(matrix, [f"{label}:{x}" for x in names]) for label in labels[1:]]
        super().__init__(parts, [0.0] * len(parts), start)
        self.labels = labels

    def terms(self, y: FloatArray, etas: list[FloatArray]) -> Terms:
        logs = _log_chances(etas)
        chances = np.exp(logs[1:])
        slopes = [(y == k + 1) - chance for k, chance in enumerate(chances)]
        bends = [[p * (chances[j] - (j == k)) for j in range(k + 1)] for k, p in enumerate(chances)]
        return np.take_along_axis(logs, y[None].astype(np.intp), axis=0)[0], slopes, bends

    def quantiles(self, etas: list[FloatArray], uniforms: FloatArray) -> FloatArray:
        below = np.exp(_log_chances(etas)).cumsum(axis=0)[:-1]
        return np.asarray((uniforms > below[:, None]).sum(axis=0), dtype=float)


def _log_chances(etas: list[FloatArray]) -> FloatArray:
    """Return the log probability of each category, on a new first axis."""
    logs = np.array([np.zeros_like(etas[0]), *etas])
    logs -= logs.max(axis=0)
    return np.asarray(logs - np.log(np.exp(logs).sum(axis=0)))


class Ordinal(_Categorical):
    """Ordinal regression: the link of P(y ≤ k) is the kth threshold less the linear predictor.

    As in statsmodels, θ ends with the first threshold and the logs of the gaps between the rest.
    """

    def __init__(
        self,
        predictors: Predictors,
        offset: FloatArray,
        start: FloatArray,
        *,
        thresholds: Sequence[str],
        link: Link,
        labels: Sequence[Any],
    ) -> None:
        parts = [predictors, *(shared(name, len(offset)) for name in thresholds)]
        super().__init__(parts, [offset, *[0.0] * len(thresholds)], start)
        self.link, self.labels = link, labels

    def expansion(self, y: FloatArray, points: FloatArray) -> Expansion:
        basis, size, count = self.predictors.basis, len(self.predictors.names), len(self.parts) - 1
        eta, codes = points[:, :size] @ basis.T + self.offsets[0], y.astype(np.intp)
        gaps = np.column_stack([np.ones(len(y)), np.exp(points[:, size + 1 :])])
        cuts = points[:, size, None] - 1 + gaps.cumsum(axis=1)
        # The log of the distribution function at each observation's two thresholds.
        high, low = (
            self.link.log_mean(np.take_along_axis(cuts, k.clip(0, count - 1), axis=1) - eta)
            for k in (codes, codes - 1)
        )
        top = high[0] * (codes < count)
        fall = np.where(codes > 0, low[0] - top, -np.inf)
        share = -np.expm1(fall)
        above, below = (codes < count) / share, np.exp(fall) / share
        up, down = above * high[1], -below * low[1]
        up_up = above * (high[2] + high[1] ** 2) - up**2
        down_down, both = -below * (low[2] + low[1] ** 2) - down**2, -up * down
        # Threshold k is the upper one of category k, and the lower one of category k + 1.
        members = 1.0 * (codes[:, None] == np.arange(count + 1)[:, None])
        sums = members @ np.stack([up, down, up_up, down_down, both], axis=2)
        by_cut, k = sums[:, :-1, 0] + sums[:, 1:, 1], np.arange(count)
        cut_cut = np.zeros((len(y), count, count))
        cut_cut[:, k, k] = sums[:, :-1, 2] + sums[:, 1:, 3]
        cut_cut[:, k[1:], k[:-1]] = cut_cut[:, k[:-1], k[1:]] = sums[:, 1:-1, 4]
        cross = members[:, :-1] * (up_up + both)[:, None]
        cross += members[:, 1:] * (down_down + both)[:, None]
        jacobian = np.tri(count) * gaps[:, None]
        by_gap = (by_cut[:, None] @ jacobian)[:, 0]
        gap_gap, cross = jacobian.mT @ cut_cut @ jacobian, -jacobian.mT @ (cross @ basis)
        gap_gap[:, k[1:], k[1:]] += by_gap[:, 1:]
        own = self.predictors.gram(up_up + down_down + 2 * both)
        gradients = np.column_stack([-(up + down) @ basis, by_gap])
        hessians = np.block([[own, cross.mT], [cross, gap_gap]])
        return (top + np.log(share)).sum(axis=1), gradients, hessians

    def quantiles(self, etas: list[FloatArray], uniforms: FloatArray) -> FloatArray:
        cuts = np.cumsum([etas[1][0], *(np.exp(gap[0]) for gap in etas[2:])])
        return np.searchsorted(cuts, etas[0] + self.link(uniforms)).astype(float)

    def guess(self, y: FloatArray) -> Sequence[FloatArray | float]:
        counts = np.bincount(y.astype(np.intp), minlength=len(self.parts)) + 0.5
        cuts = self.link(counts.cumsum()[:-1] / counts.sum())
        return [self.offsets[0], cuts[0] + np.mean(self.offsets[0]), *np.log(np.diff(cuts))]
