"""Opening a cube, and asking it questions. Nothing that is stored is ever run."""

import copy
import os
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from lostat.core.errors import UsageError, unknown
from lostat.core.files import replacing
from lostat.cube import export, queries
from lostat.cube.comparison import Side, compare_cubes, compare_methods
from lostat.cube.display import cube_html
from lostat.cube.format.folder import open_folder
from lostat.cube.format.layout import trials_group
from lostat.cube.lazy import lazy_dataset
from lostat.cube.measures.sample import Source
from lostat.cube.measures.summary import summarize
from lostat.cube.messages import tally_messages
from lostat.cube.selection import Selection, find_positions, null_mask
from lostat.cube.view import View

if TYPE_CHECKING:
    from lostat.cube.surface import Surface

Levels = float | Iterable[float] | None


class Cube:
    """The stored results of a study. Each call shows the cube as it is then, even during a run."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.view = View(open_folder(path))  # internal
        self.view.arrays()

    def __repr__(self) -> str:
        arrays, selection = self.view.open()
        sizes = [f"{dim}: {len(positions)}" for dim, positions in selection.positions.items()]
        sizes.append(f"replication: {arrays.manifest.replications}")
        return (
            f"<Cube {arrays.manifest.study!r} at {self.view.folder.location} ({', '.join(sizes)})>"
        )

    def _repr_html_(self) -> str:
        return cube_html(*self.view.open(), self.view.without_warnings)

    def select(self, /, **levels: Any) -> "Cube":
        """Return a view of some levels, methods or estimands, in the order given.

        Every query, table and plot of the view keeps to them. No dimension is dropped.

        Parameters
        ----------
        **levels
            One level or a list, as in ``cube.select(n=[10, 30], method="t")``. A scenario's
            column counts as a factor. So does a setting of `vary`, which keeps only the methods
            that have it; ``method="mi"`` keeps every setting of that method.
        """
        chosen = copy.copy(self)
        chosen.view = self.view.narrowed(levels)
        return chosen

    def without_warnings(self) -> "Cube":
        """Return a view whose queries, tables and plots leave out the replications that warned.

        Each method loses only its own. `warning_rate`, `messages` and `results` keep them all.
        """
        chosen = copy.copy(self)
        chosen.view = replace(self.view, without_warnings=True)
        return chosen

    @property
    def results(self) -> xr.Dataset:
        """Every replication's results, `status` and `truth`, as lazy Dask arrays.

        Their keys stay the same while the cube does, so a cluster shares the work on them.
        """
        arrays, selection = self.view.open()
        return selection.apply(
            lazy_dataset(arrays, [*arrays.manifest.result_keys, "status", "truth"])
        )

    def trials(self, method: str) -> xr.Dataset:
        """Return a local method's trial points in the first replications, read lazily.

        `trial_parameters` holds each θ; `trial_quantiles` or `trial_tail_probability` what the
        method found there. A replication with fewer points than another is padded with NaN.

        Parameters
        ----------
        method : str
            The name of a method that is a `LOCI` or a `LOT`.
        """
        arrays, selection = self.view.open()
        if method not in arrays.manifest.trials:
            raise unknown("method with stored trial points", method, arrays.manifest.trials)
        entry = arrays.manifest.trials[method]
        trials = lazy_dataset(
            arrays, [f"{trials_group(method)}/{name}" for name in entry["variables"]]
        )
        if len(entry["names"] or ()) == entry["parameters"]:
            trials = trials.assign_coords(trial_parameter=entry["names"])
        return selection.apply(trials)

    def summary(self, alpha: Levels = None, *, null: Mapping[str, Any] | None = None) -> xr.Dataset:
        """Return the measures for each cell and method, each with its Monte Carlo error.

        A measure `x` has its error in `x_mcse`, and the replications behind it in `n_x`.

        Parameters
        ----------
        alpha : float or list of float, optional
            The significance levels of the rejection rates; by default 0.01, 0.05, 0.1 and the
            study's `alpha`.
        null : mapping, optional
            The levels at which the null hypothesis holds, such as ``{"effect": 0}``, in place of
            the study's `null`. `adjusted_power` needs one or the other.
        """
        levels = _levels(alpha)

        def answer(source: Source, selection: Selection) -> xr.Dataset:
            if null is None:
                return Side(source, selection).summary()
            return summarize(source, selection, null_mask(source.arrays.manifest, null))

        return self.view.ask(answer, levels)

    def compare(
        self,
        method: "str | Iterable[str] | Cube | None" = None,
        reference: str | None = None,
        *,
        alpha: Levels = None,
    ) -> xr.Dataset:
        """Return one method's measures less another's, or this cube's less another cube's.

        Two methods saw the same data, so they are paired by replication, and a difference has a
        far smaller error than its two terms would suggest. Only replications in which both have a
        value count. `relative_precision` is no difference: it is 100 (var(reference) /
        var(method) − 1).

        Two cubes are compared over the cells and methods that both have. They are paired where
        they saw the same data, and have independent errors elsewhere. The variable `is_paired`
        and the attribute `pairing` say which.

        Parameters
        ----------
        method : str, list of str or Cube, optional
            With a list, or with none for every other method, the result has a `method` dimension.
            A cube is the baseline, and takes no `reference`.
        reference : str
            The baseline. One name alone, as in ``cube.compare("ols")``, is the baseline.
        alpha : float or list of float, optional
            As for `summary`.
        """
        if isinstance(method, Cube):
            if reference is not None:
                raise UsageError("two cubes are compared method by method; leave reference out")
            other = method.view
            return self.view.ask(
                lambda *ours: other.ask(lambda *theirs: compare_cubes(Side(*ours), Side(*theirs))),
                _levels(alpha),
            )
        is_path = isinstance(method, str) and method.rstrip("/").endswith(".zarr")
        if isinstance(method, os.PathLike) or (is_path and reference is None):
            raise UsageError(f"to compare two cubes, open the other: open_cube({str(method)!r})")
        if reference is None and isinstance(method, str):
            method, reference = None, method
        if reference is None:
            raise UsageError('a comparison needs a baseline, as in compare(reference="ols")')

        def answer(source: Source, selection: Selection) -> xr.Dataset:
            manifest = source.arrays.manifest
            (baseline,) = find_positions("method", [reference], manifest.methods)
            chosen = selection if method is None else Selection(manifest, {"method": method})
            others = [i for i in chosen.positions["method"] if i != baseline]
            if not others:
                raise UsageError(
                    f"a comparison needs two different methods; got only {reference!r}"
                )
            found = compare_methods(Side(source, selection), others, baseline)
            name = "each method"
            if len(others) == 1 and isinstance(method, str | Real):
                found, name = found.isel(method=0, drop=True), manifest.methods[others[0]]
            return found.assign_attrs(compared=[name, manifest.methods[baseline]])

        return self.view.ask(answer, _levels(alpha))

    def measure(
        self, function: Callable[..., Any], name: str | None = None, *, joint: bool = False
    ) -> xr.Dataset:
        """Return a measure of your own for each cell and method, with its Monte Carlo error.

        Parameters
        ----------
        function : callable
            Receives whichever it declares of the stored values (`estimate`, `low`, `truth`, …),
            as arrays over the replications that succeeded, and of the factors, `method`,
            `estimand` and `is_null`. A replication that lacks a value is left out, unless that
            argument has a default. If the function returns a value for each replication, the
            measure is the mean of those that are not NaN. If it returns one number, the error
            comes from 200 bootstrap resamples of the replications.
        name : str, optional
            By default the function's name, or ``"measure"`` for a lambda.
        joint : bool, optional
            Show the function all the estimands at once, in arrays with a row for each replication
            and a column for each estimand: for simultaneous coverage, or a false discovery rate.
        """
        own = getattr(function, "__name__", "")
        name = name or (own if own.isidentifier() else "measure")
        return self.view.ask(partial(queries.measure, function=function, name=name, joint=joint))

    def surface(self, measure: str | None = None, *, alpha: float | None = None) -> "Surface":
        """Return a smooth fit of a measure over the study's region, or over its numeric factors.

        Parameters
        ----------
        measure : str, optional
            A measure of the summary; by default the coverage, or else the rejection rate.
        alpha : float, optional
            The significance level of a rejection rate; by default the study's, or 0.05.

        Returns
        -------
        Surface
            With `predict`, `importance` and `validation`. `lostat.plot` draws it.
        """
        from lostat.cube.surface import Surface

        return Surface(self.summary(alpha), measure)

    def messages(self) -> pd.DataFrame:
        """Return the failures and warnings: a row for each method, kind and message.

        `count` is the number of replications; `cell` and `replication` give the first of them.
        """
        return self.view.ask(lambda source, selection: tally_messages(source.arrays, selection))

    def to_pandas(self) -> pd.DataFrame:
        """Return a row for each cell, method, replication and estimand that has been run."""
        return self.view.ask(lambda *opened: pd.concat(export.frames(*opened), ignore_index=True))

    def to_parquet(self, path: str | os.PathLike[str]) -> None:
        """Write the rows of `to_pandas` to a Parquet file, without holding them all in memory.

        Parameters
        ----------
        path : str or path
            A file, or an fsspec URL.
        """
        with replacing(path) as file:
            export.write_parquet(*self.view.source(), file)


def open_cube(path: str | os.PathLike[str]) -> Cube:
    """Open the stored results of a study.

    Parameters
    ----------
    path : str or path
        A local folder, or an fsspec URL such as ``s3://bucket/study.zarr``.

    Returns
    -------
    Cube
        With ``.results``, ``.trials(method)``, ``.summary()`` and ``.messages()``.
    """
    return Cube(path)


def as_cube(source: Any) -> Cube:
    """Take a cube, or its path."""
    return source if isinstance(source, Cube) else Cube(source)


def _levels(alpha: Any) -> tuple[float, ...] | None:
    """Check `alpha`, and return it as a tuple of significance levels, or None."""
    if alpha is None:
        return None
    levels = list(alpha) if isinstance(alpha, Iterable) else [alpha]
    if not levels or not all(isinstance(x, Real) and 0 < float(x) < 1 for x in levels):
        raise UsageError(f"alpha must lie between 0 and 1, as 0.05 does; got {alpha!r}")
    return tuple(dict.fromkeys(map(float, levels)))
