"""A cube's progress and history, in words."""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from lostat.report.tidy import COUNTS


def progress(summary: xr.Dataset) -> str:
    """Count the results: one for each cell, method and replication."""
    ok, failed, pending = (int(summary[name].values.sum()) for name in COUNTS)
    done = 100 * (ok + failed) // max(ok + failed + pending, 1)
    state = f"Not finished ({done}% done)" if pending else "Finished"
    return f"{state}: {ok:,} ok, {failed:,} failed, {pending:,} pending"


def describe_run(run: Mapping[str, Any]) -> str:
    """Say what one entry of the log of runs did."""
    end = f"ended {run['finished']}" if run.get("finished") else "not ended"
    parts = [f"{run['replications']:,} replications", f"started {run['started']}", end]
    if run.get("precision"):
        parts.append(f"each cell stops at a standard error of {run['precision']:g}")
    if run.get("redo"):
        parts.append(f"recomputed {' and '.join(run['redo'])}")
    return ", ".join(parts)
