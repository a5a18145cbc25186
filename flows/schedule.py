"""Serving a study as a Prefect deployment, on a schedule."""

from datetime import timedelta
from typing import Any

from prefect import serve
from prefect.client.schemas.objects import ConcurrencyLimitConfig, ConcurrencyLimitStrategy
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
    """Describe the deployment. A run that falls due while another goes on is skipped."""
    try:
        made = RunnerDeployment.from_flow(
            scheduled_study,
            name=name,
            schedule=Interval(interval, timezone=timezone)
            if interval
            else Cron(cron or "", timezone),
            parameters=parameters,
            concurrency_limit=ConcurrencyLimitConfig(
                limit=1, collision_strategy=ConcurrencyLimitStrategy.CANCEL_NEW
            ),
            entrypoint_type=EntrypointType.MODULE_PATH,
        )
    except (ValueError, KeyError) as error:
        details = error.errors()[0]["msg"] if hasattr(error, "errors") else error
        raise UsageError(f"the schedule is not valid: {details}") from None
    made.entrypoint = f"{__name__}.scheduled_study"  # Prefect would name the flow without retries
    return made


def serve_deployment(served: RunnerDeployment) -> None:
    """Run the deployment's flow runs as they fall due, until this process is stopped."""
    serve(served, print_starting_message=False)
