"""A study as a Prefect deployment, on a schedule."""

from datetime import timedelta
from typing import Any

from prefect.deployments.runner import RunnerDeployment
from prefect.schedules import Cron, Interval
from prefect.types.entrypoint import EntrypointType

from lostat.core.errors import UsageError
from lostat.flows.pipeline import run_study

# What deployments run. A retry resumes, so it costs only what was in flight.
scheduled_study = run_study.with_options(retries=2, retry_delay_seconds=30)


def deployment(
    name: str,
    parameters: dict[str, Any],
    cron: str | None,
    interval: timedelta | None,
    timezone: str | None,
) -> RunnerDeployment:
    """Describe the deployment.

    It has no concurrency limit. Prefect would keep the slot of a killed run for ever, and would
    end a run whose server is lost. The cube's lock keeps writers apart.
    """
    try:
        made = RunnerDeployment.from_flow(
            scheduled_study,
            name=name,
            schedule=Interval(interval, timezone=timezone)
            if interval
            else Cron(cron or "", timezone),
            parameters=parameters,
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
    except (ValueError, KeyError) as error:
        details = error.errors()[0]["msg"] if hasattr(error, "errors") else error
        raise UsageError(f"the schedule is not valid: {details}") from None
    made.entrypoint = f"{__name__}.scheduled_study"  # Prefect would name the flow without retries
    made.concurrency_limit = made.concurrency_options = None  # clears one that is on the server
    return made
