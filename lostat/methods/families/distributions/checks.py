"""Refusing, with the reason, a family or a sample that can give no estimate."""

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.families.distributions import hooks, samples
from lostat.methods.families.distributions.laws import Laws

# With all their parameters free these take several milliseconds a fit.
SLOW_WHEN_FREE = (
    "betaprime",
    "dpareto_lognorm",
    "f",
    "gengamma",
    "johnsonsb",
    "ncf",
    "nct",
    "ncx2",
    "rel_breitwigner",
    "truncnorm",
    "truncweibull_min",
    "tukeylambda",
)


def check_family(family: Laws, spacings: bool) -> None:
    """Refuse a family that cannot be fitted or simulated quickly, or is not identified."""
    if family.discrete:
        if any(family.end_moves(side) for side in (0, 1)):
            raise ValueError(f"the support of {family.name} moves with its free parameters")
        return
    law = family.distribution
    if family.name in SLOW_WHEN_FREE and not family.fixed:
        raise ValueError(
            f"{family.name} takes too long to fit with all of {', '.join(family.names)} free. Fix "
            "those that you know, as with fixed={'loc': 0}"
        )
    if not family.has_cdf:
        if spacings:
            raise ValueError(
                f"{family.name} must be fitted by product of spacings with these parameters free, "
                "and SciPy has no quick distribution function for it. Fix the ends of its support, "
                "as with fixed={'loc': 0}"
            )
        if not (hooks.defines(law, "ppf") or hooks.defines(law, "rvs")):
            raise ValueError(
                f"{family.name} cannot be simulated quickly: it defines no _ppf, _rvs or _cdf"
            )
    if family.has_quantiles and not any(_identified(family, row) for row in family.guesses):
        raise ValueError(
            f"the parameters of {family.name} ({', '.join(family.names)}) are not identified: "
            "different values give the same law. Fix one, as with fixed={'scale': 1}"
        )


def check_sample(family: Laws, sample: np.ndarray) -> None:
    """Refuse a sample that the family cannot give, or that has too few different values."""
    values, censored = samples.split(sample)
    failures = values if censored is None else values[~censored]
    if censored is not None and not family.has_cdf:
        raise ValueError(
            f"SciPy has no quick survival function for {family.name}, to fit censoring"
        )
    if family.discrete and ((values - family.fixed["loc"]) % 1).any():
        value = values[np.argmax((values - family.fixed["loc"]) % 1 > 0)]
        raise ValueError(f"{family.name} gives whole numbers, and the data hold {value:g}")
    for side, value in enumerate(((failures if len(failures) else values).min(), values.max())):
        _check_end(family, side, value)
    needed, distinct = len(family.names), len(np.unique(values))
    if not family.discrete and distinct < needed and len(failures):
        raise ValueError(
            f"the {needed} free parameters of {family.name} need at least {needed} different "
            f"values, and the data have {distinct}"
        )


def _check_end(family: Laws, side: int, value: float) -> None:
    """Raise if a sample's extreme is beyond a fixed end of the support, or on a singular end."""
    standard = family.ends[side, 0]
    if family.end_moves(side) or np.isinf(standard):
        return
    end = family.fixed["loc"] + standard * family.fixed.get("scale", 1.0)
    if value < end if side == 0 else value > end:
        raise ValueError(
            f"the data hold {value:g}, and the support of {family.name} "
            f"{('starts', 'ends')[side]} at {end:g}"
        )
    if value == end and not family.discrete:
        with hooks.quietly():
            densities = family.distribution.logpdf(standard, *family.guesses.T)
        if not np.isfinite(densities).all():
            raise ValueError(
                f"the data hold {value:g}, the very end of the support of {family.name}, where its "
                "density can be zero or infinite"
            )


def _identified(family: Laws, shapes: FloatArray) -> bool:
    """Tell whether each free parameter moves the quantiles in a way that the others cannot."""
    theta = np.append(shapes, [0.0, 1.0])[family.free]
    offsets = 1e-5 * np.eye(len(theta))
    *columns, loc, scale = family.parameters(theta + np.stack([offsets, -offsets])).T[..., None]
    with hooks.quietly():
        quantiles = loc + scale * family.distribution.ppf(np.linspace(0.02, 0.98, 13), *columns)
        slopes = quantiles[:, 0] - quantiles[:, 1]
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True)
    return bool(np.isfinite(slopes).all() and np.linalg.svd(slopes, compute_uv=False)[-1] > 1e-6)
