"""A cube's arrays from a table's rows: values, status, messages and truth."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from lostat.core.errors import UsageError
from lostat.cube.format.layout import MESSAGES
from lostat.cube.format.names import ALWAYS_STORED, FAILED, NOT_WANTED, OK, find_label
from lostat.importing.placing import Places, RowLabels
from lostat.importing.reading import Read
from lostat.importing.roles import Roles

_FAILURE, _WARNING = ["exception", "the table has no result"], ["warning", "so marked in the table"]


def as_arrays(
    found: Read, roles: Roles, design: RowLabels, places: Places, truth: Any
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Return the cube's arrays, flattened, by path; and the manifest's fields about them.

    It takes the results out of `found.values`, and adds to `found.notes`.
    """
    flat, size = places.flat, math.prod(places.shape)
    values = {key: found.values.pop(key) for key in roles.keys}
    for side, other, end in (("low", "high", -np.inf), ("high", "low", np.inf)):
        if side not in values and other in values:
            values[side] = np.where(np.isnan(values[other]), np.nan, end)
    texts = [key for key, x in values.items() if x.dtype.hasobject]
    if "status" in found.labels:
        stated = found.labels["status"]
        ok = np.array([label == "ok" for label in stated.labels])[stated.codes]
    else:
        # A standard error alone is no result.
        told = [x for key, x in values.items() if key != "standard_error"] or [*values.values()]
        ok = ~np.logical_and.reduce([np.isnan(x) for x in told])
    if not ok.any() and not roles.is_export:
        raise UsageError("no row holds a result")
    result = flat // design.width if design.width > 1 else flat
    status = np.full(size // design.width, NOT_WANTED, dtype=np.int8)
    status[result[~ok]] = FAILED
    status[result[_where(ok)]] = OK
    arrays: dict[str, Any] = {"status": status}
    if empty := int((status == FAILED).sum()):
        found.notes.append(f"counted {empty:,} replications with no result as failures")
    kinds = (status == FAILED).astype(np.int8)
    if "warned" in found.values:
        kinds[result[found.values["warned"] == 1]] |= 2
    if kinds.any():
        messages = ["", *map(json.dumps, ([_FAILURE], [_WARNING], [_FAILURE, _WARNING]))]
        arrays[MESSAGES] = np.array(messages, dtype=object)[kinds]
    numbers = list(dict.fromkeys([*ALWAYS_STORED, *(key for key in values if key not in texts)]))
    for key in list(values):
        arrays[key] = np.full(size, "" if key in texts else np.nan, values[key].dtype)
        arrays[key][flat] = values.pop(key)
    arrays["truth"], varies = _truth(found.values.get("truth"), truth, ok, design, places)
    if np.isnan(arrays["truth"]).all() and "covered" not in numbers:
        found.notes.append("there is no --truth, so there is no bias and no coverage")
    return arrays, {"variables": numbers, "text_variables": texts, "truth_varies_by": varies}


def _truth(
    column: np.ndarray | None, given: Any, ok: np.ndarray, design: RowLabels, places: Places
) -> tuple[np.ndarray, list[str]]:
    """Return the flattened truth, and which of replication and method it varies by."""
    cells, methods, length, width = places.shape
    if column is None:
        return np.tile(_by_estimand(given, design), cells), []
    known, judged = _where(~np.isnan(column)), _where(ok)
    for varies, size in (([], 1), (["replication"], length)):
        index = places.index(varies)
        truth = np.full(cells * size * width, np.nan)
        truth[index[known]] = column[known]
        stored = truth[index[judged]]
        if ((stored == column[judged]) | np.isnan(stored)).all():
            return truth, varies
    truth = np.full(cells * methods * length * width, np.nan)
    truth[places.flat] = column
    return truth, ["method", "replication"]


def _where(chosen: np.ndarray) -> np.ndarray | slice:
    """Return an index of the chosen rows, which copies nothing if that is all of them."""
    return slice(None) if chosen.all() else chosen


def _by_estimand(truth: Any, design: RowLabels) -> np.ndarray:
    """Return a truth that was given as a number or a mapping, with a value for each estimand."""
    if not isinstance(truth, Mapping | pd.Series):
        return np.full(design.width, np.nan if truth is None else float(truth))
    if design.estimand is None:
        raise UsageError("a truth for each estimand needs the column of estimands")
    labels = design.estimand.labels
    given = {find_label(name, labels): value for name, value in truth.items()}
    if lacking := [label for label in labels if label not in given]:
        raise UsageError(f"truth has no value for the estimand {lacking[0]!r}")
    return np.array([given[label] for label in labels], dtype=float)
