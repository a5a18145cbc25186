"""A user's own measure, which sees every replication of a cell and method at once."""

from collections.abc import Callable, Mapping
from functools import partial
from inspect import Parameter, signature
from typing import Any

import numpy as np
import xarray as xr

from lostat.core.errors import UsageError
from lostat.core.signatures import declared
from lostat.cube.format.layout import column_values, coordinates
from lostat.cube.measures.catalog import RUN, Measure, estimate, mean
from lostat.cube.measures.datasets import COUNTS, DERIVED, Builder, Found
from lostat.cube.measures.sample import Sample, Source, Window
from lostat.cube.selection import Selection

_RESAMPLES = 200


def measure(
    source: Source, selection: Selection, function: Callable[..., Any], name: str, joint: bool
) -> xr.Dataset:
    """Apply a function to the successful replications of each cell and method."""
    manifest = source.arrays.manifest
    dims, levels, null = [*manifest.labels, "method"], coordinates(manifest), manifest.null_mask()
    labelled = {dim: (dim, levels[dim]) for dim in dims} | column_values(manifest)
    if name in (*labelled, "estimand", "is_null", *COUNTS) or name.endswith("_mcse"):
        raise UsageError(f"{name!r} cannot name a measure: it is taken")
    if joint and manifest.estimands is None:
        raise UsageError("joint=True shows a measure all the estimands, and this study has none")
    stored = [*manifest.result_keys, "truth"]
    others = ["estimand"] * (manifest.estimands is not None) + ["is_null"] * (null is not None)
    needs = declared(function, "a measure", [*stored, *labelled, *others], ()).names
    keys = [key for key in needs if key in stored]
    if not keys:
        raise UsageError("a measure must declare a stored value, such as estimate or low")
    required = [x for x in keys if signature(function).parameters[x].default is Parameter.empty]
    own = Measure(name, estimate, mean, RUN, by_estimand=not joint)
    builder, kinds = Builder(source, [own]), set[str]()

    def called(**arguments: Any) -> np.ndarray:
        values = np.asarray(function(**arguments))
        kinds.add(values.dtype.kind if values.ndim else "")
        return values

    for cell in selection.cells():
        for method in selection.positions["method"]:
            place = dict(zip(dims, (*cell, method), strict=True))
            box = tuple(slice(i, i + 1) for i in place.values())
            sample = Sample(source, box)
            status, values = _read(sample, keys)
            for count, code in COUNTS.items():
                builder.plain[count][box] = (status == code).sum()
            for kind, used in (("interval", {"low", "high"}), ("test", {"pvalue"})):
                if used & set(keys):
                    builder.plain[DERIVED[kind]][box] = sample.presence.derived(kind)[..., 0]
            known = {key: x[place[dim]] for key, (dim, x) in labelled.items()}
            found = np.full((3, builder.shape[-1]), [[np.nan], [np.nan], [0]])
            for chosen in [selection.estimands] if joint else selection.estimands:
                if manifest.estimands is not None:
                    known["estimand"] = levels["estimand"][chosen]
                if null is not None:
                    known["is_null"] = np.broadcast_to(null[cell], builder.shape[-1])[chosen]
                bound = partial(called, **{key: known[key] for key in needs if key in known})
                given = {key: x[status == COUNTS["n_ok"]][:, chosen] for key, x in values.items()}
                found[:, 0 if joint else chosen] = _estimate(bound, _complete(given, required))
            builder.add(own, box, Found(*found))
    dataset = builder.dataset(None)
    if kinds == {"b"}:  # a yes or a no for each replication
        dataset[name].attrs["is_rate"] = 1
    return selection.apply(dataset)


def _read(sample: Sample, keys: list[str]) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Return one method's status, and each key's values with the shape (replication, estimand)."""

    def whole(read: Callable[[Window], np.ndarray]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return sample.whole(read).reshape(sample.shape[-1], -1).T

    def value(key: str, window: Window) -> np.ndarray:
        return window.truth if key == "truth" else window[key]

    return whole(lambda w: w.status)[:, 0], {key: whole(partial(value, key)) for key in keys}


def _complete(given: Mapping[str, np.ndarray], required: list[str]) -> dict[str, np.ndarray]:
    """Leave out the replications that lack a required value.

    A comparison with NaN would count them as false.
    """
    kept = np.ones(len(next(iter(given.values()))), dtype=bool)
    for key in required:
        absent = given[key] == "" if given[key].dtype.hasobject else np.isnan(given[key])
        kept &= ~absent.any(axis=tuple(range(1, absent.ndim)))
    return {key: values[kept] for key, values in given.items()}


def _estimate(
    function: Callable[..., Any], given: dict[str, np.ndarray]
) -> tuple[float, float, int]:
    """Return a user's measure as (value, Monte Carlo error, replications).

    If `function` gives a value for each replication, those that are not NaN are averaged. If it
    gives one number, its error is bootstrapped.
    """

    def at(rows: np.ndarray) -> np.ndarray:
        return np.asarray(function(**{key: x[rows] for key, x in given.items()}), dtype=float)

    n = len(next(iter(given.values())))
    found = at(np.arange(n)) if n else np.empty(0)
    if found.shape not in ((), (n,)):
        raise UsageError(
            f"a measure must return one number, or one for each of the {n} replications; "
            f"it returned the shape {found.shape}"
        )
    if found.ndim:
        found = found[~np.isnan(found)]
        n = len(found)
    if n < 2:
        return found.item() if n else np.nan, np.nan, n
    if found.ndim:
        with np.errstate(invalid="ignore"):
            return float(found.mean()), float(found.std(ddof=1) / np.sqrt(n)), n
    rng = np.random.default_rng(0)
    resampled = [at(rng.integers(n, size=n)) for _ in range(_RESAMPLES)]
    with np.errstate(invalid="ignore"):
        return float(found), float(np.std(resampled, ddof=1)), n
