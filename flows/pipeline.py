"""The flow: one Prefect task for each stage. Blocks are plain Dask tasks, which cost far less."""

from collections.abc import Mapping
from contextlib import ExitStack
from datetime import UTC, datetime
from functools import partial
from typing import Any

from prefect import Flow, task
from prefect.cache_policies import NO_CACHE
from prefect.runtime import flow_run

from lostat.core.errors import UsageError
from lostat.core.progress import Reporter
from lostat.cube.measures.summary import store_summary
from lostat.cube.reader import Cube
from lostat.flows.artifacts import ProgressArtifact, publish_table
from lostat.flows.catalog import load_definition, reference_table
from lostat.report.page import write_beside
from lostat.report.tidy import tidy
from lostat.study import stages
from lostat.study.definition.definition import Definition
from lostat.study.definition.study import Study, define
from lostat.study.options import Options
from lostat.study.planning.plan import Plan

_stage = task(cache_policy=NO_CACHE, persist_result=False)


class _Run:
    """What the stages pass on. It is no dataclass, so Prefect does not look inside."""

    plan: Plan

    def __init__(self, study: Definition, out: str, options: Options) -> None:
        self.study, self.out, self.options = study, out, options
        self.reporter = Reporter(study.name)
        self.held = ExitStack()


@_stage
def plan(run: _Run) -> _Run:
    run.plan = run.held.enter_context(stages.planned(run.study, run.out, run.options, run.reporter))
    return run


@_stage
def simulate(run: _Run) -> _Run:
    with ProgressArtifact() as artifact:
        run.reporter.listeners.append(artifact)
        stages.simulate(run.plan, run.options.resources(), run.reporter)
    return run


@_stage
def summarize(run: _Run) -> _Run:
    store_summary(run.plan.writer)
    return run


@_stage
def report(run: _Run) -> None:
    cube = Cube(run.out)
    try:
        run.reporter.tell(f"the report is {write_beside(cube, reference_table(run.study.source))}")
    except (UsageError, OSError) as error:  # the results are stored, so the run has not failed
        run.reporter.tell(f"no report was written: {error}")
    publish_table(tidy(cube.summary()))


def dated(out: Any, when: datetime) -> str:
    """Return the cube of the run that was scheduled for this time."""
    return str(out).replace("{date}", f"{when.astimezone(UTC):%Y-%m-%dT%H%M%SZ}")


class _StudyFlow(Flow[Any, Any]):
    """Tells the server a study's name and labels. Prefect would send all that the objects hold."""

    def serialize_parameters(self, parameters: Any) -> dict[str, Any]:
        shown = dict(parameters)
        if isinstance(shown.get("study"), Study | Definition):
            study = define(shown["study"])
            shown["study"] = study.source or study.name
        if shown.get("client") is not None:
            shown["client"] = repr(shown["client"])
        if isinstance(shown.get("factors"), Mapping):
            shown["factors"] = {
                name: list(levels) if isinstance(levels, Mapping) else levels
                for name, levels in shown["factors"].items()
            }
        return super().serialize_parameters(shown)

    def with_options(self, **options: Any) -> Any:
        made = super().with_options(**options)
        made.__class__ = type(self)  # Prefect returns a plain Flow
        return made


@partial(_StudyFlow, name="lostat-study", validate_parameters=False, persist_result=False)
def run_study(
    study: Any,
    out: str,
    *,
    replications: int | None = None,
    add_replications: int | None = None,
    seed: int | None = None,
    factors: dict[str, Any] | None = None,
    precision: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    client: Any = None,
    slurm: dict[str, Any] | None = None,
    worker_wait: float | None = None,
    timeout: float | None = None,
    keep_trials: int | None = None,
    redo: list[str] | None = None,
    retry_failed: bool = False,
    accept_changes: bool = False,
    overwrite: bool = False,
    shard: Any = None,
    dashboard: int | None = None,
) -> Cube:
    """Run a study as a Prefect flow: plan, simulate, summarize, report.

    The arguments are those of `lostat.run`, with these differences. `study` may also be a
    built-in name, `file.py` or `file.py:name`. `{date}` in `out` becomes the time for which the
    run was scheduled. A retry resumes, and does not `redo` or `overwrite` a second time.
    """
    options = Options.among(locals(), key=flow_run.id)
    out = dated(out, flow_run.scheduled_start_time or datetime.now(UTC))
    loaded = define(study) if isinstance(study, Study | Definition) else load_definition(str(study))
    run = _Run(loaded, out, options)
    with run.held:
        report(summarize(simulate(plan(run))))
    return Cube(out)
