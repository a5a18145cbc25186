"""Performance measures and their Monte Carlo errors (Morris, White and Crowther 2019, Table 6).

Each measure is a function of the count, sum and spread of a few series over replications. Those
moments merge, so a cube is summarized a window at a time. This module sees arrays only.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from lostat.cube.format.names import SUMMARIZED_KEYS

_ROUNDING = 1e-12
Z = 1.959963984540054  # standard errors, for 95% on two sides

Estimate = tuple[np.ndarray, np.ndarray]  # a measure and its Monte Carlo error


class Moments(NamedTuple):
    """The count, the sum and the sum of squared deviations of the values that are not NaN."""

    n: np.ndarray
    total: np.ndarray
    squares: np.ndarray

    @classmethod
    def of(cls, series: np.ndarray) -> "Moments":
        """Reduce the last axis."""
        present = ~np.isnan(series)
        n = present.sum(axis=-1)
        total = np.ascontiguousarray(np.where(present, series, 0)).sum(axis=-1)
        deviations = np.where(present, series - (total / n)[..., None], 0)
        return cls(n, total, np.ascontiguousarray(deviations * deviations).sum(axis=-1))

    @classmethod
    def over(cls, pieces: Iterable[np.ndarray]) -> "Moments":
        """Reduce a series that comes in pieces."""
        return reduce(cls.merged, map(cls.of, pieces))

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Moments":
        return cls(*np.zeros((3, *shape)))

    def absorb(self, place: tuple[Any, ...], part: "Moments") -> None:
        """Merge more values into one part of these arrays."""
        merged = Moments(*(array[place] for array in self)).merged(part)
        for array, values in zip(self, merged, strict=True):
            array[place] = values

    def merged(self, other: "Moments") -> "Moments":
        n = self.n + other.n
        between = (self.mean - other.mean) ** 2 * self.n * other.n / n
        between = np.where((self.n > 0) & (other.n > 0), between, 0)
        return Moments(n, self.total + other.total, self.squares + other.squares + between)

    @property
    def mean(self) -> np.ndarray:
        return self.total / self.n

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.squares / np.where(self.n > 1, self.n - 1, np.nan))

    def as_mean(self) -> Estimate:
        return self.mean, self.sd / np.sqrt(self.n)

    def as_rate(self) -> Estimate:
        return self.mean, np.sqrt(self.mean * (1 - self.mean) / self.n)

    def as_sd(self) -> Estimate:
        return self.sd, self.sd / np.sqrt(2 * (self.n - 1))

    def as_root_mean(self) -> Estimate:
        """The root of a mean square, with its error by the delta method."""
        mean, error = self.as_mean()
        return np.sqrt(mean), np.where(error == 0, 0, error / (2 * np.sqrt(mean)))


def interval_series(values: Mapping[str, np.ndarray], truth: np.ndarray) -> dict[str, np.ndarray]:
    """Return, for each replication, `covered`, `below` and `above` as 0 or 1, and `length`.

    Each is NaN where it does not apply. An interval with low > high is empty: a miss of length 0.
    """
    low, high = values["low"], values["high"]
    slack = _ROUNDING * np.where(np.isfinite(truth), np.abs(truth), 0)
    below, above = truth + slack < low, truth - slack > high
    known = ~(np.isnan(low) | np.isnan(high) | np.isnan(truth))
    covered = np.where(known, ~(below | above), np.nan)
    if "covered" in values:
        covered = np.where(np.isnan(values["covered"]), covered, values["covered"])
    one_side = (covered == 0) & (low <= high)
    return {
        "covered": covered,
        "below": np.where(known, below & one_side, np.nan),
        "above": np.where(known, above & one_side, np.nan),
        "length": lengths(values),
    }


def lengths(values: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return each interval's length, which is 0 if it is empty."""
    return np.where(values["low"] >= values["high"], 0, values["high"] - values["low"])


def rejections(pvalue: np.ndarray, level: float) -> np.ndarray:
    """Return 1 where p ≤ level, 0 where not, and NaN where there is no p-value."""
    return np.where(np.isnan(pvalue), np.nan, pvalue <= level * (1 + _ROUNDING))


def series(
    values: Mapping[str, np.ndarray], truth: np.ndarray, levels: Sequence[float]
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the series that the measures need. `values` is NaN where a replication failed."""

    def has(key: str) -> bool:
        return key in values and not np.isnan(values[key]).all()

    if has("low") or has("covered"):
        yield from interval_series(values, truth).items()
    if has("estimate"):
        error = values["estimate"] - truth
        yield from {"estimate": values["estimate"], "error": error, "loss": error**2}.items()
        # One truth of zero leaves the relative bias undefined, even if its error is zero too.
        yield "relative", np.where((truth == 0) & ~np.isnan(error), np.inf, error / truth)
    if has("standard_error"):
        yield "variance", values["standard_error"] ** 2
    if has("pvalue"):
        for level in levels:
            yield f"rejected {level!r}", rejections(values["pvalue"], level)
    for key in averaged_keys(list(values)):
        yield f"key {key}", values[key]


def averaged_keys(keys: Sequence[str]) -> list[str]:
    """Return the stored keys that are summarized by their mean."""
    return sorted(key for key in keys if key == "volume" or key not in SUMMARIZED_KEYS)


def measures(
    moments: Mapping[str, Moments], keys: Sequence[str], levels: Sequence[float]
) -> Iterator[tuple[str, Estimate]]:
    """Yield each measure with its Monte Carlo error. An absent series must have a count of 0."""
    yield "coverage", moments["covered"].as_rate()
    yield "miss_below", moments["below"].as_rate()
    yield "miss_above", moments["above"].as_rate()
    yield "mean_length", moments["length"].as_mean()
    yield "sd_length", moments["length"].as_sd()
    yield "bias", moments["error"].as_mean()
    yield "empirical_se", moments["estimate"].as_sd()
    yield "rmse", moments["loss"].as_root_mean()
    yield "mse", moments["loss"].as_mean()
    relative, error = moments["relative"].as_mean()
    yield "relative_bias", (np.where(np.isinf(relative), np.nan, relative), error)
    if "standard_error" in keys:
        model, empirical = moments["variance"].as_root_mean(), moments["estimate"].as_sd()
        yield "model_se", model
        ratio = model[0] / empirical[0]
        error = np.hypot(model[1], ratio * empirical[1]) / empirical[0]
        yield "model_se_relative_error", (100 * (ratio - 1), 100 * error)
    yield "rejection_rate", _by_level(moments[f"rejected {x!r}"].as_rate() for x in levels)
    for key in averaged_keys(keys):
        yield f"mean_{key}", moments[f"key {key}"].as_mean()


def paired_series(
    first: Mapping[str, np.ndarray], second: Mapping[str, np.ndarray], levels: Sequence[float]
) -> Iterator[tuple[str, np.ndarray]]:
    """Yield the differences between two methods' series, NaN unless both have a value."""
    one, other = (
        dict(series({k: x for k, x in values.items() if k != "truth"}, values["truth"], levels))
        for values in (first, second)
    )
    for name in one.keys() & other.keys():
        yield name, one[name] - other[name]
    unpaired = np.isnan(first["estimate"] - second["estimate"])
    yield "first", np.where(unpaired, np.nan, first["estimate"])
    yield "second", np.where(unpaired, np.nan, second["estimate"])


def paired_measures(
    moments: Mapping[str, Moments], keys: Sequence[str], levels: Sequence[float]
) -> Iterator[tuple[str, Estimate]]:
    """Yield the mean differences, and the first method's gain in precision in percent."""
    for name, behind in [
        *[("coverage", "covered"), ("miss_below", "below"), ("miss_above", "above")],
        *[("mean_length", "length"), ("bias", "error"), ("mse", "loss")],
    ]:
        yield name, moments[behind].as_mean()
    first, second, between = (moments[name].squares for name in ("first", "second", "estimate"))
    correlation = (first + second - between) / (2 * np.sqrt(first * second))
    spread = np.sqrt(np.maximum(1 - correlation**2, 0) / (moments["first"].n - 1))
    yield "relative_precision", (100 * (second / first - 1), 200 * second / first * spread)
    yield "rejection_rate", _by_level(moments[f"rejected {x!r}"].as_mean() for x in levels)
    for key in averaged_keys(keys):
        yield f"mean_{key}", moments[f"key {key}"].as_mean()


def _by_level(estimates: Iterable[Estimate]) -> Estimate:
    values, errors = zip(*estimates, strict=True)
    return np.stack(values, axis=-1), np.stack(errors, axis=-1)
