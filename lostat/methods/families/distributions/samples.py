"""Reading a sample, which may be right-censored, and drawing others like it.

A censored sample is an array of records, each with a ``time`` and whether it is ``censored``.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from lostat.core.arguments import FloatArray, finite_array
from lostat.methods.families.distributions import hooks
from lostat.methods.families.distributions.laws import Laws
from lostat.methods.families.draws import count_quantiles, open_uniforms

CENSORED = np.dtype([("time", float), ("censored", bool)])


def read_sample(data: Any) -> np.ndarray:
    """Return an array of numbers, or of records if the data can hold censored values."""
    if isinstance(data, stats.CensoredData):
        parts = hooks.censored_parts(data)
        for kind in ("left", "interval"):
            if len(parts[kind]):
                raise ValueError(
                    f"only right censoring can be simulated, and {len(parts[kind])} of the values "
                    f"are {kind}-censored"
                )
        times = finite_array("data", np.concatenate([parts["uncensored"], parts["right"]]))
        censored = np.arange(len(times)) >= len(parts["uncensored"])
        return _records(times, censored) if censored.any() else times
    if isinstance(data, np.ndarray) and data.dtype == CENSORED:
        finite_array("data", data["time"])
        return data
    sample = finite_array("data", data, ndim=(1, 2))
    if sample.ndim == 2 and sample.shape[1] != 1:
        raise ValueError(
            f"data must be one sample; got shape {sample.shape}. Give censored values as "
            "stats.CensoredData.right_censored(times, censored)"
        )
    return sample.ravel()


def read_censored(times: Any, censored: Any) -> np.ndarray:
    """Return records of times and whether each is censored, in their order."""
    times, flags = finite_array("times", times), finite_array("is_censored", censored)
    if flags.shape != times.shape or not np.isin(flags, (0, 1)).all():
        raise ValueError(
            "a tuple must be (times, is_censored), with a true or a false for each time. Pass "
            "other data as an array"
        )
    return _records(times, flags == 1) if flags.any() else times


def has_failures(sample: np.ndarray) -> bool:
    """Tell whether any value is uncensored."""
    return sample.dtype != CENSORED or not sample["censored"].all()


def split(samples: np.ndarray) -> tuple[FloatArray, NDArray[np.bool_] | None]:
    """Return the values, and which are censored; None if the samples are plain numbers."""
    if samples.dtype == CENSORED:
        return samples["time"], samples["censored"]
    return np.asarray(samples, dtype=float), None


def draw(
    family: Laws, theta: FloatArray, shape: tuple[int, int], rng: np.random.Generator
) -> FloatArray:
    """Draw a stack of samples: by inversion where that is cheap, so that they move with θ."""
    shapes, loc, scale = family.arguments(theta)
    if not family.is_valid(theta):
        shown = ", ".join(f"{name} = {x:g}" for name, x in zip(family.names, theta, strict=True))
        raise ValueError(f"{family.name} has no law with {shown}")
    law = family.distribution
    with hooks.quietly():
        if family.discrete and (family.has_quantiles or not hooks.defines(law, "rvs")):
            values = count_quantiles(law, shapes, open_uniforms(rng, shape))
        elif family.has_quantiles:
            values = hooks.standard(
                law, "ppf", open_uniforms(rng, shape), np.array([shapes], float)
            )
        elif hooks.defines(law, "rvs"):
            values = law.rvs(*shapes, size=shape, random_state=rng)
        else:
            values = hooks.invert(law, open_uniforms(rng, shape), *shapes)
        return np.asarray(loc + scale * values)


def quartiles(family: Laws, shapes: FloatArray) -> FloatArray:
    """Return the standard law's quartiles, roughly if SciPy has no formula for them."""
    law, levels = family.distribution, np.array([0.25, 0.5, 0.75])
    with hooks.quietly():
        if family.has_quantiles:
            return np.asarray(law.ppf(levels, *shapes))
        if hooks.defines(law, "rvs"):
            try:
                drawn = law.rvs(*shapes, size=200, random_state=np.random.default_rng(0))
            except ValueError:  # a sampler may not reach the very edge of the shapes' domain
                return np.full(3, np.nan)
            return np.quantile(drawn, levels)
        return hooks.invert(law, levels, *shapes)


def censor_like(
    sample: np.ndarray, lifetimes: FloatArray, rng: np.random.Generator, *, discrete: bool
) -> np.ndarray:
    """Censor a stack of lifetimes as the sample was.

    If every censored time equals the last failure, the test stopped at that number of failures;
    but `discrete` times tie by chance. Otherwise a censored unit keeps its time, and a unit that
    failed draws one, later than its failure, from the Kaplan–Meier estimate of the censoring times.
    Samples of another size keep the share of failures, or draw their units.
    """
    times, censored = sample["time"], sample["censored"]
    size, n = lifetimes.shape
    failures = times[~censored]
    if not discrete and len(failures) and (times[censored] == failures.max()).all():
        last = max(1, round(len(failures) * n / len(times)))
        limits = np.sort(lifetimes, axis=1)[:, last - 1, None]
    else:
        levels, counts = np.unique(times[censored], return_counts=True)
        # A failure at a censoring time came first, so it is no longer at risk.
        at_risk = len(times) - np.searchsorted(np.sort(times), levels, side="right") + counts
        survival = np.cumprod(1 - counts / at_risk)
        reached = np.append(1.0, survival)[np.searchsorted(levels, failures)]
        chances = reached * open_uniforms(rng, (size, len(failures)))
        limits = np.tile(times, (size, 1))
        limits[:, ~censored] = np.append(levels, np.inf)[np.searchsorted(-survival, -chances)]
        if n != len(times):
            limits = np.take_along_axis(limits, rng.integers(len(times), size=(size, n)), axis=1)
    return _records(np.minimum(lifetimes, limits), lifetimes > limits)


def _records(times: FloatArray, censored: NDArray[np.bool_]) -> np.ndarray:
    """Join times and their censoring flags into records."""
    records = np.empty(times.shape, CENSORED)
    records["time"], records["censored"] = times, censored
    return records
