"""Beta regression, with linear predictors for the mean and for the precision."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from lostat.core.arguments import FloatArray
from lostat.methods.families.regressions.design import Predictors
from lostat.methods.families.regressions.links import Link
from lostat.methods.families.regressions.predicted import Predicted, Terms
from lostat.methods.numerics.gamma import log_gamma


class Beta(Predicted):
    """A beta regression.

    The law's two shapes are the precision times the mean, and times one less the mean.
    """

    def __init__(
        self, parts: Sequence[Predictors], links: Sequence[Link], start: FloatArray
    ) -> None:
        super().__init__(parts, [0.0, 0.0], start)
        self.link, self.precision_link = links
        self.is_concave = self._is_shared = not np.ptp(parts[1].matrix, axis=0).any()

    def coerce_data(self, data: Any) -> FloatArray:
        y = super().coerce_data(data)
        if (wrong := (y <= 0) | (y >= 1)).any():
            row = np.argmax(wrong)
            raise ValueError(f"each response must be between 0 and 1; number {row} is {y[row]:g}")
        return y

    def terms(self, y: FloatArray, etas: list[FloatArray]) -> Terms:
        precision, slope, bend = self.precision_link.log_mean(etas[1])
        # A precision that all share needs its gamma function only once.
        value, by_log, log_log = log_gamma(
            np.exp(precision[:, :1] if self._is_shared else precision)
        )
        by_eta = eta_eta = cross = np.zeros(y.shape)
        sides = (self.link.log_mean, np.log(y)), (self.link.log_complement, np.log1p(-y))
        for curve, logs in sides:
            mean = curve(etas[0])
            shape = np.exp(mean[0] + precision)
            term, first, second = (shape * logs - each for each in log_gamma(shape))
            value, by_log, log_log = value + term - logs, by_log + first, log_log + second
            by_eta, cross = by_eta + first * mean[1], cross + second * mean[1]
            eta_eta = eta_eta + second * mean[1] ** 2 + first * mean[2]
        bends = [[eta_eta], [cross * slope, log_log * slope**2 + by_log * bend]]
        return value, [by_eta, by_log * slope], bends

    def quantiles(self, etas: list[FloatArray], uniforms: FloatArray) -> FloatArray:
        precision = self.precision_link.log_mean(etas[1])[0]
        logs = self.link.log_mean(etas[0])[0], self.link.log_complement(etas[0])[0]
        values = special.betaincinv(*np.exp(logs + precision), uniforms)
        return np.asarray(np.clip(values, 1e-300, 1 - 2.0**-53))

    def guess(self, y: FloatArray) -> Sequence[FloatArray | float]:
        eta = self.link(0.005 + 0.99 * y)
        means = np.exp(self.link.log_mean(self.predictors.basis @ self.predictors.project(eta))[0])
        precision = (means * (1 - means)).mean() / np.square(y - means).mean()
        return [eta, self.precision_link(precision)]
