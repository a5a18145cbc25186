"""The options of a run. One object carries them from the command or the call to the stages."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

from lostat.core.errors import UsageError, unknown
from lostat.study.clusters.pools import Resources
from lostat.study.definition.checks import whole_number
from lostat.study.definition.definition import Definition
from lostat.study.definition.factors import as_list
from lostat.study.definition.shards import Shard
from lostat.study.definition.study import Study, define

_INTERNAL = ("key", "stop_at_broken")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `lostat.run`, whose docstring explains them, and two internal ones."""

    replications: int | None = None
    add_replications: int | None = None
    seed: int | None = None
    factors: Mapping[str, Any] | None = None
    precision: float | None = None
    workers: int | None = None
    scheduler: str | os.PathLike[str] | None = None
    client: Any = None
    slurm: Mapping[str, Any] | None = None
    worker_wait: float | None = None
    timeout: float | None = None
    keep_trials: int | None = None
    redo: Sequence[str] = ()
    retry_failed: bool = False
    accept_changes: bool = False
    overwrite: bool = False
    shard: Any = None
    dashboard: int | None = None
    key: str | None = None  # a run with the last run's key is a retry of it
    stop_at_broken: bool = True  # at a method that fails on its first replications everywhere

    def __post_init__(self) -> None:
        object.__setattr__(self, "redo", [] if self.redo is None else as_list(self.redo))
        if self.keep_trials is not None:
            whole_number(self.keep_trials, "keep_trials", 0)
        if self.add_replications is not None:
            added = whole_number(self.add_replications, "the number of replications to add", 1)
            object.__setattr__(self, "add_replications", added)
            if self.replications is not None:
                raise UsageError("give only one of replications and add_replications")
        if self.timeout is not None and not self.timeout > 0:
            raise UsageError(f"timeout must be a positive number of seconds; got {self.timeout}")
        if self.precision is not None and not 0 < self.precision < 0.5:
            raise UsageError(f"precision must lie between 0 and 0.5; got {self.precision}")
        if self.share() is not None and self.add_replications is not None:
            raise UsageError("a shard needs the number of replications, and cannot add to it")
        self.resources()

    @classmethod
    def among(cls, arguments: Mapping[str, Any], **more: Any) -> Self:
        """Build the options from the entries of `arguments` that name one, ignoring the others."""
        names = (item.name for item in fields(cls) if item.name not in _INTERNAL)
        return cls(**{name: arguments[name] for name in names if name in arguments} | more)

    @classmethod
    def named(cls, options: Mapping[str, Any]) -> Self:
        """Build the options from a mapping, and refuse a name that is no option."""
        names = [item.name for item in fields(cls) if item.name not in _INTERNAL]
        for name in options:
            if name not in names:
                raise unknown("option", name, names)
        return cls(**options)

    def arguments(self) -> dict[str, Any]:
        """Return the keyword arguments with which the flow runs on these options."""
        return {name: value for name, value in vars(self).items() if name not in _INTERNAL}

    def resources(self) -> Resources:
        """Return where the blocks go."""
        is_elsewhere = any(x is not None for x in (self.scheduler, self.client, self.slurm))
        is_alone = self.shard is not None and self.workers is None and not is_elsewhere
        workers = 0 if is_alone else self.workers
        return Resources(
            workers, self.scheduler, self.client, self.worker_wait, self.slurm, self.dashboard
        )

    def share(self) -> Shard | None:
        """Return the shard to run, or None for the whole study."""
        return None if self.shard is None else Shard.read(self.shard)

    def applied_to(self, study: Study | Definition) -> Definition:
        """Return the study with the replications, seed and levels that are asked for."""
        return define(study).changed(self.replications, self.seed, self.factors)
