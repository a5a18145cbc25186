"""Reasons to distrust a result that was computed correctly. Each check returns notes, or none."""

import numpy as np

from lostat.core.arguments import FloatArray
from lostat.methods.conditional import pivot
from lostat.methods.conditional.configuration import Configuration
from lostat.methods.conditional.densities import ErrorDensity

# An outlier lies this many median absolute deviations out, which is five standard deviations.
_FAR = 7.5


def unit_notes(
    configuration: Configuration, density: ErrorDensity, shift: FloatArray | None = None
) -> tuple[str, ...]:
    """Return a note if the density seems to be in other units, as when scale=True is left out.

    `shift` moves the estimate to a fit that suits the density. By default it is the median's.
    """
    design, residuals = configuration.design, configuration.residuals
    n, p = design.X.shape
    if configuration.scale or density.bandwidth is not None or n - p < 7:
        return ()
    if shift is None:
        shift = design.median(residuals[None] - density.center)[0]
    errors = residuals - design.X @ shift
    ratio = 2 * np.median(np.abs(errors - density.center)) / density.width
    if ratio < 10 and np.ptp(errors) > density.width / 10:
        return ()
    return (
        f"the residuals are {ratio:.3g} times as spread out as the density allows for; rescale "
        "it, or pass scale=True",
    )


def outlier_notes(configuration: Configuration, deviations: FloatArray) -> tuple[str, ...]:
    """Return a note if outliers have moved the estimate, and with it the kernel estimate.

    The largest residual is left out together with all that are far, since they can hide each other.
    """
    design, residuals = configuration.design, configuration.residuals
    if configuration.fit == design.median:
        return ()
    distances = np.abs(residuals - np.median(residuals))
    far = distances > _FAR * (np.median(distances) or np.inf)
    far[worst := int(np.argmax(np.abs(residuals)))] = True
    without = residuals.copy()
    without[far] = design.basis[far] @ np.linalg.lstsq(design.basis[~far], residuals[~far])[0]
    if np.all(np.abs(configuration.fit(without[None])[0]) <= 4 * deviations):
        return ()
    count = np.count_nonzero(far)
    cause = f"y[{worst}] alone moves" if count == 1 else f"{count} outliers, as y[{worst}], move"
    return (
        f"{cause} the estimate by over four standard errors, and a plug-in density follows its "
        "estimate; use estimator='median'",
    )


def freedom_notes(configuration: Configuration) -> tuple[str, ...]:
    """Return a note if so many coefficients are fitted that the residuals understate the errors."""
    n, p = configuration.design.X.shape
    if p == 1 or 4 * p <= n:
        return ()
    return (
        f"the residuals of {p} coefficients and {n} observations are smaller than the errors, so "
        "the interval is likely to be too short; try bandwidth='bootstrap'",
    )


def normality_notes(
    configuration: Configuration, density: ErrorDensity, mean: FloatArray, deviations: FloatArray
) -> tuple[str, ...]:
    """Return a note if the normal approximation is far from the conditional law.

    Two standard deviations out along any coefficient's line, the log density should fall by 2. The
    note is given if the normal law is off by a standard deviation, or in width by a factor of two.
    """
    design = configuration.design
    lines = design.to_coefficients / design.unit_errors[:, None]
    steps = 2 * (lines @ lines.T) * deviations
    logs = pivot.log_density(configuration, density, np.vstack([mean, mean + steps, mean - steps]))
    if np.isfinite(logs).all():
        falls = (logs[0] - logs[1:]).reshape(2, -1)
        if falls.min() > 0 and np.all(np.abs(np.log2(falls.mean(axis=0) / 2)) < 2):
            return ()
    return (
        "under this density the normal approximation is far from the conditional law; use "
        "method='exact'",
    )
