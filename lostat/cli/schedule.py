"""Run a study on a schedule, as a Prefect deployment, until this command is stopped."""

import argparse
import os
import re
import signal
from contextlib import suppress
from datetime import timedelta

from lostat.cli.options import add_study_arguments, count, read_options
from lostat.core.errors import UsageError

_UNITS = {"": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser)
    when = parser.add_mutually_exclusive_group(required=True)
    when.add_argument("--cron", metavar="EXPRESSION", help="such as '0 2 * * *'")
    when.add_argument("--interval", type=interval, metavar="TIME", help="seconds, or 30m, 6h, 1d")
    parser.add_argument("--timezone", metavar="ZONE", help="such as Europe/Paris (UTC)")
    parser.add_argument(
        "--add", type=count, metavar="N", help="replications for each run; or put {date} in --out"
    )
    parser.add_argument("--name", help="of the deployment (the study's)")


def interval(text: str) -> timedelta:
    """Read a length of time."""
    match = re.fullmatch(r"(\d{1,9}(?:\.\d+)?) ?([smhd]?)", text)
    if not match or not float(match[1]):
        raise ValueError(text)
    return timedelta(seconds=float(match[1]) * _UNITS[match[2]])


def execute(options: argparse.Namespace) -> None:
    from lostat.cube.store.locks import CubeBusyError
    from lostat.flows.catalog import load_definition
    from lostat.flows.server import keep_quiet, prefect_server
    from lostat.study import stages
    from lostat.study.definition import design

    dated = "{date}" in options.out
    if dated == (options.add is not None):
        raise UsageError("give either --add N, to grow one cube, or an --out with {date} in it")
    if not dated and options.replications is not None:
        raise UsageError("give only one of --replications and --add")
    choices = read_options(options, add_replications=options.add)
    study = load_definition(options.study)
    out = options.out if "://" in options.out else os.path.abspath(os.path.expanduser(options.out))
    # A cube that is busy now is no mistake: a run that finds it so is skipped.
    with suppress(CubeBusyError):
        design.prepare(choices.applied_to(study)) if dated else stages.check(study, out, choices)

    keep_quiet()
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")  # we say it
    from lostat.flows.schedule import deployment
    from lostat.flows.serving import serve_deployment

    name = options.name or re.sub(r"[^\w .-]", "-", study.name)
    parameters = choices.arguments() | {"study": study.source, "out": out}
    served = deployment(name, parameters, options.cron, options.interval, options.timezone)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with prefect_server(schedules=True) as wait:
        serve_deployment(served, wait)
