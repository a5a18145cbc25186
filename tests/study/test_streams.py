"""Random streams."""

import hashlib
import pickle

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from studies import run, simple

from lostat.study.definition.streams import Stream


def test_a_stream_is_what_the_format_says():
    """Seed PCG64 by hand, from the recipe in docs/cube.md."""
    key = hashlib.blake2b(b'[7, "input", "data", [["n", "5"]]]', digest_size=32).digest()
    digest = hashlib.blake2b(key + (3).to_bytes(8, "little"), digest_size=32).digest()
    a, b, c, d = (int.from_bytes(digest[i : i + 8], "little") for i in range(0, 32, 8))
    step = (((c << 64 | d) << 1) | 1) % 2**128
    state = (((a << 64 | b) + step) * 0x2360ED051FC65DA44385DF649FCCF645 + step) % 2**128
    found = Stream(7, "input", "data", {"n": "5"}).generator(3).bit_generator.state["state"]
    assert found == {"state": state, "inc": step}


def test_neighbouring_streams_look_independent():
    draws = np.array(
        [
            [Stream(seed, "input", "data", {}).generator(i).random() for i in range(3000)]
            for seed in (0, 1)
        ]
    )
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 0.001
    assert stats.pearsonr(*draws).pvalue > 0.001
    assert stats.pearsonr(draws[0, 1:], draws[0, :-1]).pvalue > 0.001


@given(st.integers(0, 2**70), st.integers(0, 10**10))
def test_spawning_is_reproducible_and_gives_new_streams(seed, replication):
    def draws(rng):
        return [child.random() for _ in range(2) for child in rng.spawn(2)] + [rng.random()]

    stream = Stream(seed, "method", "m", {})
    found = draws(stream.generator(replication))
    assert found == draws(pickle.loads(pickle.dumps(stream.generator(replication))))
    assert len(set(found)) == 5


def test_streams_follow_the_factors_that_a_function_declares(tmp_path):
    study = simple(
        factors={"n": [5, 6], "tuning": [1, 2]},
        methods={
            "a": lambda data, rng: {"first": data[0], "draw": rng.random()},
            "b": lambda data, rng, tuning: {"first": data[0], "draw": rng.random()},
        },
        replications=1,
    )
    results = run(study, tmp_path).results.load()
    assert len(np.unique(results["first"])) == 2
    assert len(np.unique(results.draw.sel({"method": "a"}))) == 2
    assert len(np.unique(results.draw)) == 6
