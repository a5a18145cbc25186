"""The check that refitting the observed data reproduces the user's statsmodels fit."""

import warnings
from typing import Any

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.families.regressions.base import Regression

# A fit this far below the greatest log likelihood may be a tenth of a standard error away.
_SHORT = 0.005


@np.errstate(all="ignore")
def compare_fits(fit: Any, family: Regression) -> tuple[str, ...]:
    """Return a note if the user's fit stopped short, and refuse one that is of another model."""
    stack, size = family.observed[None], np.size(fit.params)
    try:
        ours = family.fit(stack)[0]
    except (ValueError, RuntimeError):  # only the design may be wanted, with other data to come
        return ()
    if not np.isfinite(ours).all() or not family.works_at(ours):
        return ()
    given = np.asarray(fit.params, float).ravel(order="F")
    if not np.isfinite(given).all():
        return ("statsmodels' fit has failed, and holds NaN; the estimate here is the maximum's",)
    theirs = np.clip(np.append(given, ours[size:]), *family.bounds)
    heights = family.log_likelihood(np.concatenate([stack, stack]), np.array([ours, theirs]))
    # Where the fit is exact, rounding alone changes the likelihood.
    is_rounding = np.abs(ours - theirs).max() <= 1e-9 * np.abs(ours).max()
    if is_rounding or not heights[0] - heights[1] > _SHORT:
        return ()
    j = int(np.argmax(np.abs(ours - theirs) / (np.abs(ours) + np.abs(theirs) + 1e-2)))
    difference = f"{family.names[j]} is {ours[j]:.4g} here, and {given[j]:.4g} in the fit"
    if _prefers(fit, given, ours[:size]):
        raise ValueError(
            f"refitting the data does not give fit.params: {difference}. The fit has an option "
            "that lostat does not know. Write it with lostat.Model.from_law"
        )
    return (
        f"statsmodels stopped {heights[0] - heights[1]:.2g} short of the greatest log likelihood, "
        f"so {difference}",
    )


def _prefers(fit: Any, theirs: FloatArray, ours: FloatArray) -> bool:
    """Tell whether the user's fit converged, and beats ours by statsmodels' own likelihood."""
    if not (getattr(fit, "mle_retvals", None) or {}).get("converged", True):
        return False
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return bool(fit.model.loglike(theirs) > fit.model.loglike(ours) + _SHORT)
