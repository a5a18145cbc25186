"""Small studies, and the means to run them and to compare their cubes."""

import numpy as np
import xarray as xr
from scipy.stats import qmc

import lostat
from lostat.study.options import Options
from lostat.study.planning.planner import Tuning
from lostat.study.stages import run_stages


def z_interval(data):
    half = 1.96 / np.sqrt(len(data))
    return {"estimate": data.mean(), "low": data.mean() - half, "high": data.mean() + half}


def simple(**changes):
    """The mean of a normal sample."""
    arguments = {
        "name": "simple",
        "factors": {"n": [5, 20]},
        "generate": lambda rng, n: rng.normal(size=n),
        "truth": 0,
        "methods": {"z": z_interval},
        "replications": 30,
        "seed": 1,
    }
    return lostat.Study(**(arguments | changes))


def mixed(**changes):
    """A study with one of everything that could make results depend on the blocks."""

    def sobol(data, rng):
        first, second = (qmc.Sobol(1, rng=rng).random(4).mean() for _ in range(2))
        return {"estimate": data.mean() + first - second, "child": rng.spawn(1)[0].random()}

    def fragile(data, spread):
        if data[0] > 1:
            raise ValueError("too large")
        return {"estimate": np.log(abs(spread) * (data[1] > -1))}  # sometimes warns

    model = lostat.Model(
        fit=lambda x: np.maximum(x.mean(axis=1, keepdims=True), 0),
        simulate=lambda theta, x, rng, size: rng.normal(theta[0], 1, (size, len(x))),
        target=lambda theta: theta[:, 0],
        bounds=[(0, None)],
        vectorized=True,
    )
    loci = lostat.LOCI(
        model, neighborhood=lostat.FixedBox(0.3), design=lostat.Sobol(8), n_resamples=50
    )
    arguments = {
        "name": "mixed",
        "shared": {"spread": lambda data, rng: data.std() + rng.random()},
        "methods": {"z": z_interval, "sobol": sobol, "fragile": fragile, "loci": loci},
    }
    return simple(**(arguments | changes))


def run(study, out, tuning=None, **options):
    """Run in this process unless told otherwise."""
    if not options.keys() & {"client", "scheduler", "slurm"}:
        options.setdefault("workers", 0)
    return run_stages(
        study,
        out,
        Options(**options),
        Tuning(**(tuning or {})),
        progress=False,
    )


def assert_same(first, second):
    """Assert that two cubes hold the same bits, whatever the order of levels and methods."""

    def ordered(data):
        data = data.load().drop_vars("seconds", errors="ignore")
        return data.sortby([dim for dim in data.dims if dim in data.coords])

    first, second = (x if hasattr(x, "summary") else lostat.open_cube(x) for x in (first, second))
    xr.testing.assert_equal(ordered(first.results), ordered(second.results))
    xr.testing.assert_equal(ordered(first.summary()), ordered(second.summary()))
    for method in first.view.arrays().manifest.trials | second.view.arrays().manifest.trials:
        xr.testing.assert_equal(ordered(first.trials(method)), ordered(second.trials(method)))
    tallies = [
        sorted(map(tuple, cube.messages()[["method", "kind", "message", "count"]].to_numpy()))
        for cube in (first, second)
    ]
    assert tallies[0] == tallies[1]


def files_of(folder):
    """Return every file's bytes, but for the lock's."""
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != "writer.lock")
    return {str(path.relative_to(folder)): path.read_bytes() for path in files}
