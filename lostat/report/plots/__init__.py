"""Figures of a study, or of a single result."""

import os
from typing import TYPE_CHECKING, Any

from lostat.core.errors import UsageError, unknown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = ("coverage", "power", "length", "zip", "nested-loop", "trials")
_TAKES = {
    **dict.fromkeys(("coverage", "power"), ("x", "y", "measure", "alpha")),
    "length": ("measure",),
    "zip": (),
    "nested-loop": ("measure", "alpha"),
    "trials": ("replication",),
}


def plot(
    source: Any,
    kind: str | None = None,
    *,
    x: str | None = None,
    y: str | None = None,
    measure: str | None = None,
    alpha: float | None = None,
    replication: int | None = None,
) -> "Figure":
    """Draw a study's results, or a single result, and return the matplotlib figure.

    Parameters
    ----------
    source : Cube, path, Dataset or result
        A cube, or what its `summary`, `compare` or `measure` returned. Or one result, which takes
        no options: that of `loci` or `lot` shows its trial points, a likelihood its profile, and
        a region of two dimensions its contours.
    kind : {"coverage", "power", "length", "zip", "nested-loop", "trials"}, optional
        By default curves of the study's first measure.
    x : str, optional
        The factor along the curves. The other factors make panels.
    y : str, optional
        A second factor, which turns the curves into a surface for each method.
    measure : str, optional
        Another measure in place of the kind's own, such as ``"adjusted_power"`` or ``"bias"``.
    alpha : float, optional
        The significance level of a rejection rate; by default 0.05.
    replication : int, optional
        For ``"trials"``; by default the first that has trial points.

    Returns
    -------
    matplotlib.figure.Figure
        Change it through ``figure.axes``, and write it with ``figure.savefig``.

    Examples
    --------
    >>> import lostat
    >>> figure = lostat.plot(lostat.empirical.mean([6.1, -8.4, 1.0, 2.0, 0.7, 2.9, 3.5, 5.1]))
    >>> figure.axes[0].get_ylabel()
    '−2 log likelihood ratio'
    """
    import xarray as xr

    from lostat.cube.reader import Cube
    from lostat.report.plots.results import plot_result
    from lostat.report.plots.studies import plot_study

    options = {"x": x, "y": y, "measure": measure, "alpha": alpha, "replication": replication}
    given = [name for name, value in options.items() if value is not None]
    if not isinstance(source, Cube | xr.Dataset | str | os.PathLike):
        if given or kind not in (None, "trials"):
            raise UsageError("a single result has one plot, which takes no kind and no options")
        return plot_result(source)
    if kind is not None and kind not in KINDS:
        raise unknown("kind of plot", kind, KINDS)
    for name in given:
        if name not in _TAKES[kind or "coverage"]:
            raise UsageError(f"{name} does not apply to the {kind or 'default'} plot")
    return plot_study(source, kind, x, y, measure, alpha, replication)
