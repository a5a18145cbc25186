"""A Prefect flow that reruns a study each night, and fails if a method's coverage has moved.

python examples/flows/nightly.py STUDY METHOD FOLDER           # once
python examples/flows/nightly.py STUDY METHOD FOLDER --serve   # at 02:00 UTC, until stopped
"""

import sys
from pathlib import Path

from prefect import flow, task
from scipy import stats

import lostat
from lostat.flows import simulate

# The chance of a false alarm in one night, over all the cells (Bonferroni).
RISK = 0.001


class CoverageMoved(Exception):
    pass


@task
def last_finished(folder, before):
    """Return the latest cube before this one whose run was not cut short. Names sort by date."""
    for path in sorted(Path(folder).glob("*.zarr"), reverse=True):
        if path.name < Path(before).name and (path / "summary").exists():
            return str(path)
    return None


def failure_rate(cube):
    """Return the share of replications that failed in each cell, and its variance."""
    summary = cube.summary()
    count = summary.n_ok + summary.n_failed
    share = summary.n_failed / count
    return share, share * (1 - share) / count


@task(log_prints=True)
def check_coverage(tonight, last, method):
    """The nights share a seed, so cells are paired, and only a change in the code shows."""
    new, old = (lostat.open_cube(path).select(method=method) for path in (tonight, last))
    moved = new.compare(old)
    if not (cases := int(moved.coverage.count())):
        raise CoverageMoved(f"{method} has no coverage in both {tonight} and {last}")
    z = stats.norm.isf(RISK / (2 * cases))
    # A pair is left out if either failed, so failures need a check of their own.
    (now, now_variance), (then, then_variance) = failure_rate(new), failure_rate(old)
    if (rises := now - then > z * (now_variance + then_variance) ** 0.5).any():
        raise CoverageMoved(
            f"{method} fails more often than in {last}, in {int(rises.sum())} cells"
        )
    if (beyond := abs(moved.coverage) > z * moved.coverage_mcse).any():
        raise CoverageMoved(
            f"the coverage of {method} has moved by more than chance in {int(beyond.sum())} of "
            f"{cases} cells\n{lostat.table(moved, 'coverage')}"
        )
    print(f"The coverage of {method} is as in {last} ({moved.attrs['pairing']}).")


@flow
def nightly(study: str, method: str, folder: str):
    tonight = simulate.with_options(retries=2)(
        study, f"{folder}/{{date}}.zarr", factors={"method": method}
    )
    if last := last_finished(folder, tonight):
        check_coverage(tonight, last, method)


if __name__ == "__main__":
    parameters = dict(zip(["study", "method", "folder"], sys.argv[1:4], strict=True))
    if "--serve" in sys.argv[4:]:
        nightly.serve(cron="0 2 * * *", parameters=parameters)
    else:
        nightly(**parameters)
