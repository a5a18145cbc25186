"""Show how far a cube is, whether its run is alive, and its failures and warnings."""

import argparse
import math
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from lostat.cli.querying import add_cube_arguments, emit, open_selection

if TYPE_CHECKING:
    from lostat.cube.reader import Cube

_MOST = 10
_SECONDS_TO_STALL = 120


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_cube_arguments(parser)
    parser.add_argument("--all", action="store_true", help=f"list more than {_MOST} of each thing")
    parser.add_argument("--verify", action="store_true", help="check every chunk first")


def execute(options: argparse.Namespace) -> None:
    from lostat.report.escaping import for_terminal

    cube, most = open_selection(options), None if options.all else _MOST
    for _, _, error in cube.view.arrays().damage() if options.verify else ():
        raise error
    lines = [*_progress(cube, most), *_problems(cube, most)]
    emit("".join(f"{for_terminal(line)}\n" for line in lines))


def _progress(cube: "Cube", most: int | None) -> Iterator[str]:
    """Yield the lines on how far a cube is, and on at most `most` unfinished cells."""
    from lostat.cube.statuses import counts
    from lostat.report.facts import describe_run, progress

    manifest, summary = cube.view.arrays().manifest, cube.view.ask(counts)
    yield f"{manifest.study} in {cube.view.folder.location}, seed {manifest.seed}"
    yield progress(summary)
    if manifest.runs:
        yield f"Run {len(manifest.runs)}: {describe_run(manifest.runs[-1])}"
    yield from _life(cube)
    if manifest.runs and (short := manifest.runs[-1].get("cells_short")):
        yield f"{short:,} of its cells ran out of replications before reaching that precision"
    for number, run in enumerate(manifest.runs, 1):
        for change in run.get("accepted_changes") or ():
            yield f"Run {number} kept earlier results despite a change to {change}"
    pending = summary["n_pending"].sum("method")
    if manifest.labels and pending.any():
        cells = pending.to_series().loc[lambda counts: counts > 0].reset_index()
        yield from ("", f"Unfinished cells ({len(cells):,}):")
        for *levels, left in cells.iloc[:most].itertuples(index=False):
            place = ", ".join(f"{f}={x}" for f, x in zip(manifest.labels, levels, strict=True))
            yield f"  {place}: {left:,} pending"
        yield from _more(len(cells), most)


def _life(cube: "Cube") -> Iterator[str]:
    """Yield the lines on whether a run is alive, where, how fast it goes and when it should end."""
    from lostat.core.progress import duration
    from lostat.cube.store.locks import sign_of_life
    from lostat.study.definition.shards import describe

    life, manifest = sign_of_life(cube.view.folder), cube.view.arrays().manifest
    if shards := describe(manifest):
        yield f"This is {shards}; `lostat merge` joins it with the others"
    if life is None or life.holder.has_ended:
        if manifest.runs and not manifest.runs[-1]["finished"]:
            yield "No run is alive; the same command resumes the last one"
        return
    holder = life.holder
    heard = holder.number("time") or time.time()
    if not life.is_alive:
        yield (
            f"Not alive: {holder.name} has been silent for {duration(max(time.time() - heard, 1))}"
            ". It has ended, unless it is suspended or inside one long call"
        )
        return
    undone, rate, ends, stored, slots = map(
        holder.number, ("undone", "rate", "ends", "stored", "slots")
    )
    if not undone or rate is None or ends is None or stored is None:
        yield f"Alive: {holder.name}, {'starting' if undone is None else 'finishing'}"
        return
    speed = f"{rate:,.0f}" if rate >= 100 else f"{rate:.2g}"
    yield f"Alive: {holder.name}, {speed} results a second on {slots:g} worker{'s' * (slots != 1)}"
    if heard - stored > _SECONDS_TO_STALL:
        yield f"It has stored nothing for {duration(heard - stored)}"
    if math.isfinite(ends):
        left = max(ends - heard, 1)
        when = time.strftime("%Y-%m-%d %H:%M %Z", time.localtime(time.time() + min(left, 1e10)))
        yield f"It should end in about {duration(left)}, at {when}"


def _problems(cube: "Cube", most: int | None) -> Iterator[str]:
    """Yield the lines on failures and warnings, at most `most` of each."""
    from lostat.report.failures import problems

    found = problems(cube)
    for title, warning in (("Failures", False), ("Warnings", True)):
        chosen = [problem for problem in found if (problem.kind == "warning") == warning]
        if chosen:
            yield from ("", f"{title}, each with a command that replays one:")
        for problem in chosen[:most]:
            yield f"  {problem.replications:,} × {problem.method}: {problem.text}"
            yield from [f"      {problem.command}"] * bool(problem.command)
        yield from _more(len(chosen), most)


def _more(count: int, most: int | None) -> Iterator[str]:
    """Yield the line "and N more" if `count` is above `most`."""
    if most is not None and count > most:
        yield f"  and {count - most:,} more; --all lists them"
