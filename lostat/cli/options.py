"""Arguments that several commands share."""

import argparse
import csv
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from lostat.core.errors import UsageError

if TYPE_CHECKING:
    from lostat.study.definition.definition import Definition
    from lostat.study.planning.plan import Options


def count(text: str) -> int:
    """Read a whole number, which may be written 1e4 or 10_000."""
    try:
        return int(text)
    except ValueError:
        if not float(text).is_integer():
            raise
        return int(float(text))


def levels_by_factor(settings: Iterable[str] | None) -> dict[str, list[str]]:
    """Read each `FACTOR=A,B`. A label with a comma goes in double quotes."""
    found: dict[str, list[str]] = {}
    for setting in settings or ():
        name, _, text = setting.partition("=")
        levels = [level.strip() for level in next(csv.reader([text], skipinitialspace=True), [])]
        if not levels or not all(levels):
            raise UsageError(f"expected FACTOR=A,B, and got {setting!r}")
        found.setdefault(name.strip(), []).extend(levels)
    return found


def add_study_arguments(parser: argparse.ArgumentParser, *, out_required: bool = True) -> None:
    """Add what `run` and `schedule` share."""
    add = parser.add_argument
    add("study", metavar="STUDY", help="a built-in name, file.py or file.py:name")
    add("--out", required=out_required, metavar="PATH", help="the cube: a folder or an fsspec URL")
    add("--replications", type=count, metavar="N", help="in place of the study's number")
    add("--seed", type=count, metavar="N", help="in place of the study's seed")
    add("--set", action="append", metavar="FACTOR=A,B", help="other levels, or method=A,B")
    add("--precision", type=float, metavar="SE", help="stop each cell at this standard error")
    add("--timeout", type=float, metavar="SECONDS", help="for one method on one replication")
    add("--keep-trials", type=count, metavar="N", help="store N replications' trial points (100)")
    add("--retry-failed", action="store_true", help="run failed replications again")
    add("--accept-changes", action="store_true", help="keep results of a study that has changed")
    add("--worker-wait", type=float, metavar="SECONDS", help="give up with no worker (300)")
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=count, metavar="N", help="local processes (one a core)")
    where.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, or its file")
    where.add_argument(
        "--slurm",
        nargs="+",
        metavar="KEY=VALUE",
        help="workers as SLURM jobs: jobs, cores, memory, walltime, queue, account, interface",
    )


def read_study(
    options: argparse.Namespace, *, redo: Iterable[str] | None = None, add: int | None = None
) -> tuple["Definition", "Options"]:
    """Return the study and the choices that those arguments ask for."""
    from lostat.flows.catalog import load_definition
    from lostat.study.planning.plan import Options

    choices = Options(
        keep_trials=options.keep_trials,
        redo=tuple(redo or ()),
        retry_failed=options.retry_failed,
        accept_changes=options.accept_changes,
        timeout=options.timeout,
        precision=options.precision,
        add=add,
    )
    factors = levels_by_factor(options.set)
    return load_definition(options.study).changed(
        options.replications, options.seed, factors
    ), choices


def flow_parameters(options: argparse.Namespace) -> dict[str, Any]:
    """Return the flow's keyword arguments that `add_study_arguments` sets."""
    names = ["replications", "seed", "precision", "timeout", "keep_trials", "retry_failed"]
    names += ["accept_changes", "worker_wait", "workers", "scheduler"]
    slurm = options.slurm and dict(setting.partition("=")[::2] for setting in options.slurm)
    found = {name: getattr(options, name) for name in names}
    return found | {"factors": levels_by_factor(options.set), "slurm": slurm}
