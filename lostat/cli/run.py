"""Run a study, or what is missing of it, and print its summary."""

import argparse
import os
import signal
import sys
from contextlib import ExitStack, redirect_stdout
from typing import TYPE_CHECKING, Any

from lostat.cli.options import add_study_arguments, read_options
from lostat.cli.report import write_default_report
from lostat.core.errors import RunError, UsageError

if TYPE_CHECKING:
    from lostat.study.definition.definition import Definition


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser, out_required=False)
    parser.add_argument("--redo", action="append", metavar="METHOD", help="recompute a method")
    parser.add_argument("--overwrite", action="store_true", help="drop the cube and start again")
    parser.add_argument("--shard", metavar="I/N", help="one share of the study, for `lostat merge`")
    parser.add_argument("--no-prefect", action="store_true", help="run the stages directly")
    parser.add_argument("--report", action="store_true", help="write it with --no-prefect too")
    parser.add_argument("--dry-run", action="store_true", help="estimate the cost; store nothing")


def execute(options: argparse.Namespace) -> int:
    if options.dry_run:
        return _dry_run(options)
    if options.out is None:
        raise UsageError("give --out PATH, the folder or URL for the results")
    signals: list[int] = []

    def interrupt(number: int, frame: Any) -> None:
        """Record the signal, and raise KeyboardInterrupt."""
        signals.append(number)
        raise KeyboardInterrupt

    with ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, interrupt))
        try:
            with redirect_stdout(sys.stderr):  # what a study prints is no result
                _run(options)
        except KeyboardInterrupt:
            flags = [f"--{name}" for name in ("redo", "overwrite") if getattr(options, name)]
            without = f" without {' and '.join(flags)}" if flags else ""
            print(
                f"lostat: stopped. What is finished is stored in {options.out}; to resume, run "
                f"the same command again{without}",
                file=sys.stderr,
            )
            return 128 + (signals or [signal.SIGINT])[0]
    from lostat.cli.summary import print_summary

    print_summary(options.out)
    return 0


def _dry_run(arguments: argparse.Namespace) -> int:
    """Print what the study would cost."""
    from lostat.flows.catalog import load_definition
    from lostat.study.planning.estimate import describe_estimate, estimate

    options = read_options(arguments)
    with redirect_stdout(sys.stderr):
        found = estimate(load_definition(arguments.study), options)
    print(describe_estimate(found))
    return 0


def _run(arguments: argparse.Namespace) -> None:
    """Run the study, directly or through Prefect."""
    from lostat.flows.catalog import load_definition
    from lostat.study import stages

    options = read_options(arguments)
    study = load_definition(arguments.study)
    if arguments.no_prefect or arguments.shard is not None:
        stages.run_stages(study, arguments.out, options)
        if arguments.report:
            write_default_report(arguments.out)
        return
    stages.check(study, arguments.out, options)  # a mistake should not wait for a server
    _run_flow(study, arguments.out, options.arguments())


def _run_flow(study: "Definition", out: str, parameters: dict[str, Any]) -> None:
    """Run the study as a Prefect flow. A server lost after the results are stored is no error."""
    from lostat.flows.server import prefect_server

    # Errors reach the user through this command, so Prefect need not print them too.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    with prefect_server() as wait:
        print("lostat: waiting for Prefect (--no-prefect starts at once)", file=sys.stderr)
        import httpx

        from lostat.flows.pipeline import CancelledRun, run_study

        url, before = wait(), _finished_runs(out)
        try:
            run_study(study, out, **parameters)
        except CancelledRun:
            raise RunError("the flow run was cancelled; running again resumes") from None
        except httpx.HTTPError as error:
            problem = f"the Prefect server at {url} failed ({type(error).__name__})"
            if _finished_runs(out) in (before, []):
                raise RunError(f"{problem}; no result is lost, and running again resumes") from None
            print(f"lostat: {problem}; the study is finished and stored", file=sys.stderr)


def _finished_runs(out: str) -> list[dict[str, Any]]:
    """Return the runs in a cube's log that ran to their end."""
    from lostat.cube.format.folder import open_folder
    from lostat.cube.format.manifest import read_manifest

    manifest, _ = read_manifest(open_folder(out))
    return [run for run in manifest.runs if run["finished"] is not None] if manifest else []
