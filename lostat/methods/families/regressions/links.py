"""An observation's log-likelihood in a generalized linear model, with its derivatives in η.

They are worked in logs, which keeps their digits where a fitted probability is near 0 or 1.
"""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
from scipy import special

from lostat.core.arguments import FloatArray

Curve: TypeAlias = tuple[FloatArray, FloatArray, FloatArray]  # a value and its two derivatives
Response: TypeAlias = Literal["binomial", "poisson", "gamma"]

_MIRRORS = {"logit": "logit", "probit": "probit", "cloglog": "loglog", "loglog": "cloglog"}


@dataclass(frozen=True)
class Link:
    """A link function: logit, probit, cloglog, loglog, log, or power, where η = mean ** `power`."""

    name: str
    power: float = 1.0

    @property
    def for_probabilities(self) -> bool:
        """Whether the link maps every η to a mean between 0 and 1."""
        return self.name in _MIRRORS

    def __call__(self, mean: FloatArray) -> FloatArray:
        """Return η for a mean."""
        match self.name:
            case "logit":
                return np.asarray(special.logit(mean))
            case "probit":
                return np.asarray(special.ndtri(mean))
            case "cloglog":
                return np.log(-np.log1p(-mean))
            case "loglog":
                return -np.log(-np.log(mean))
        return np.log(mean) if self.name == "log" else mean**self.power

    def log_mean(self, eta: FloatArray) -> Curve:
        """Return the log of the mean, and its first two derivatives in η."""
        match self.name:
            case "logit":
                rest = special.expit(-eta)
                return special.log_expit(eta), rest, -rest * special.expit(eta)
            case "probit":
                value = special.log_ndtr(eta)
                slope = np.exp(-0.5 * eta * eta - value) / np.sqrt(2 * np.pi)
                return value, slope, -slope * (eta + slope)
            case "cloglog":
                value = -np.exp(np.clip(eta, -600, 300))
                return _complement((value, value, value))
            case "loglog":
                value = -np.exp(np.minimum(-eta, 300))
                return value, -value, value
            case "log":
                return eta, np.ones_like(eta), np.zeros_like(eta)
        return np.log(eta) / self.power, 1 / (self.power * eta), -1 / (self.power * eta * eta)

    def log_complement(self, eta: FloatArray) -> Curve:
        """Return log(1 − mean), and its first two derivatives in η."""
        if not self.for_probabilities:
            return _complement(self.log_mean(eta))
        value, slope, bend = Link(_MIRRORS[self.name]).log_mean(-eta)
        return value, -slope, bend


PROBABILITY_LINKS = tuple(map(Link, _MIRRORS))


def log_likelihood(response: Response, link: Link, y: FloatArray, eta: FloatArray) -> Curve:
    """Return each observation's log likelihood, and its first two derivatives in η.

    They are for a weight and a dispersion of 1, and leave out constants.
    """
    if response == "binomial" and link.name == "logit":  # the commonest, with one exponential
        size = np.abs(eta)
        odds = np.exp(-size)
        rarer, toward = odds / (1 + odds), np.copysign(0.5, eta)
        excess = y - 0.5 - toward
        return excess * eta - np.log1p(odds), excess + 2 * toward * rarer, rarer * (rarer - 1)
    if response == "binomial":
        (value, slope, bend), other, rest = link.log_mean(eta), link.log_complement(eta), 1 - y
        return y * value + rest * other[0], y * slope + rest * other[1], y * bend + rest * other[2]
    if link.name == "log":
        return _in_log_mean(response, y, eta)
    value, slope, bend = link.log_mean(eta)
    term, first, second = _in_log_mean(response, y, value)
    return term, first * slope, first * bend + second * slope * slope


def _in_log_mean(response: Response, y: FloatArray, log_mean: FloatArray) -> Curve:
    """Return a Poisson or gamma log likelihood, and its two derivatives in the log of the mean."""
    if response == "poisson":
        mean = np.exp(log_mean)
        return y * log_mean - mean, y - mean, -mean
    bend = -y * np.exp(-log_mean)
    return bend - log_mean, -1 - bend, bend


def _complement(curve: Curve) -> Curve:
    """Turn log p and its two derivatives into log(1 − p) and its two derivatives."""
    value, slope, bend = curve
    rest = -np.expm1(value)
    ratio = slope / rest
    first = -np.exp(value) * ratio
    return np.log(rest), first, first * ratio - np.exp(value) * bend / rest
