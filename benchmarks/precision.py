"""Precision stopping on a z-test's power curve: replications saved, and the bias of stopping.

The bias is exact: the law of a cell's count is carried from checkpoint to checkpoint.
"""

import tempfile

import numpy as np
from scipy import special, stats

import lostat
from lostat.study.planning.precision import checkpoints, is_precise

PRECISION, MOST = 0.005, 20_000
EFFECTS = np.arange(0, 5.25, 0.5)


def exact_bias_and_count(rate):
    law, before, mean, count = np.ones(1), 0, 0.0, 0.0
    for n in checkpoints(PRECISION, MOST):
        law = np.convolve(law, stats.binom.pmf(np.arange(n - before + 1), n - before, rate))
        stops = is_precise(np.arange(n + 1), n, PRECISION) | (n == MOST)
        mean += law[stops] @ np.flatnonzero(stops) / n
        count += law[stops].sum() * n
        law, before = np.where(stops, 0, law), n
        if not law.any():
            break
    return mean - rate, count


def main():
    study = lostat.Study(
        name="z-power",
        factors={"effect": EFFECTS},
        generate=lambda rng, effect: rng.normal(effect),
        methods={"z": lambda data: {"pvalue": 2 * special.ndtr(-abs(data))}},
        replications=MOST,
        seed=1,
    )
    with tempfile.TemporaryDirectory() as folder:
        cube = lostat.run(study, f"{folder}/cube.zarr", precision=PRECISION, workers=0)
        summary = cube.summary().sel({"method": "z", "significance_level": 0.05})
    z = stats.norm.isf(0.025)
    power = stats.norm.sf(z - EFFECTS) + stats.norm.sf(z + EFFECTS)
    bias, expected = np.transpose([exact_bias_and_count(rate) for rate in power])
    table = summary[["rejection_rate", "rejection_rate_mcse", "n_ok"]].reset_coords(drop=True)
    print(table.to_dataframe().assign(power=power, expected_n=expected.round(), bias=bias))
    worst, used = float(summary.rejection_rate_mcse.max()), int(summary.n_ok.sum())
    fixed = len(EFFECTS) * np.ceil((power * (1 - power)).max() / worst**2)
    print(f"worst error {worst:.5f}: {used:,} replications, against {fixed:,.0f} in a fixed design")
    print(f"ratio {used / fixed:.3f}; expected over seeds {expected.sum() / fixed:.3f}")
    anywhere = max(abs(exact_bias_and_count(rate)[0]) for rate in np.geomspace(0.005, 0.5, 60))
    print(f"largest bias / precision: {np.abs(bias).max() / PRECISION:.3f} on this curve, ", end="")
    print(f"{anywhere / PRECISION:.3f} over rates from 0.005 to 0.5")


if __name__ == "__main__":
    main()
