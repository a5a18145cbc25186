"""Run a study, or what is missing of it, and print its summary."""

import argparse
import os
import signal
import sys
from contextlib import ExitStack, redirect_stdout
from typing import TYPE_CHECKING, Any

from lostat.cli.options import add_study_arguments, flow_parameters, read_study
from lostat.core.errors import RunError, UsageError

if TYPE_CHECKING:
    from lostat.study.definition.definition import Definition


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_study_arguments(parser, out_required=False)
    parser.add_argument("--redo", action="append", metavar="METHOD", help="recompute a method")
    parser.add_argument("--no-prefect", action="store_true", help="run the stages directly")
    parser.add_argument("--dry-run", action="store_true", help="estimate the cost; store nothing")


def execute(options: argparse.Namespace) -> int:
    if options.dry_run:
        return _dry_run(options)
    if options.out is None:
        raise UsageError("give --out PATH, the folder or URL for the results")
    signals: list[int] = []

    def interrupt(number: int, frame: Any) -> None:
        signals.append(number)
        raise KeyboardInterrupt

    with ExitStack() as stack:
        for number in (signal.SIGINT, signal.SIGTERM):
            stack.callback(signal.signal, number, signal.signal(number, interrupt))
        try:
            with redirect_stdout(sys.stderr):  # what a study prints is no result
                _run(options)
        except KeyboardInterrupt:
            without = " without --redo" if options.redo else ""
            print(
                f"lostat: stopped. What is finished is stored in {options.out}; to resume, run "
                f"the same command again{without}",
                file=sys.stderr,
            )
            return 128 + (signals or [signal.SIGINT])[0]
    from lostat.cli.summary import print_summary

    print_summary(options.out)
    return 0


def _dry_run(options: argparse.Namespace) -> int:
    from lostat.study.planning.estimate import describe_estimate, estimate

    with redirect_stdout(sys.stderr):
        found = estimate(*read_study(options, redo=options.redo))
    print(describe_estimate(found))
    return 0


def _run(options: argparse.Namespace) -> None:
    from lostat.study import stages
    from lostat.study.clusters.pools import Resources

    parameters = flow_parameters(options) | {"redo": options.redo}
    resources = Resources(
        options.workers, options.scheduler, patience=options.worker_wait, slurm=parameters["slurm"]
    )
    study, choices = read_study(options, redo=options.redo)
    if options.no_prefect:
        stages.run_stages(study, options.out, choices, resources)
        return
    stages.check(study, options.out, choices)  # a mistake should not wait for a server
    _run_flow(study, options.out, parameters)


def _run_flow(study: "Definition", out: str, parameters: dict[str, Any]) -> None:
    from lostat.flows.server import prefect_server

    # Errors reach the user through this command, so Prefect need not print them too.
    os.environ.setdefault("PREFECT_LOGGING_HANDLERS_CONSOLE_LEVEL", "CRITICAL")
    with prefect_server() as wait:
        print("lostat: waiting for Prefect (--no-prefect starts at once)", file=sys.stderr)
        import httpx

        from lostat.flows.pipeline import run_study

        url, before = wait(), _finished_runs(out)
        try:
            run_study(study, out, **parameters)
        except httpx.HTTPError as error:
            problem = f"the Prefect server at {url} failed ({type(error).__name__})"
            if _finished_runs(out) == before:
                raise RunError(f"{problem}; no result is lost, and running again resumes") from None
            print(f"lostat: {problem}; the study is finished and stored", file=sys.stderr)


def _finished_runs(out: str) -> int:
    from lostat.cube.format.folder import open_folder
    from lostat.cube.format.manifest import read_manifest

    manifest, _ = read_manifest(open_folder(out))
    return sum(run["finished"] is not None for run in manifest.runs) if manifest else 0
