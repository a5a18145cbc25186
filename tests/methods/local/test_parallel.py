import io
import os
import sys
import threading

import numpy as np
import pytest
from problems import known_sigma, nonnegative_mean

import lostat
from lostat.core import progress

X = np.random.default_rng(0).normal(0.2, 1, 25)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_processes_give_the_same_rows():
    one, two = (
        lostat.loci(X, nonnegative_mean(), n_resamples=50, rng=1, workers=workers)
        for workers in (1, 2)
    )
    np.testing.assert_array_equal(one.trial_quantiles, two.trial_quantiles)


def test_an_error_in_a_worker_reaches_the_caller():
    def estimate(x, parent=os.getpid()):  # noqa: B008
        if os.getpid() != parent:
            raise KeyError("only in the worker")
        return x.mean(axis=1)

    with pytest.raises(KeyError, match="only in the worker"):
        lostat.loci(X, known_sigma(estimate=estimate), n_resamples=50, workers=2)


def test_a_model_that_cannot_be_sent_is_named():
    lock = threading.Lock()
    model = known_sigma(estimate=lambda x: x.mean(axis=1) + lock.locked())
    with pytest.raises(TypeError, match="use workers=1"):
        lostat.loci(X, model, workers=2)


def test_only_a_long_direct_call_at_a_terminal_shows_a_bar(monkeypatch, tmp_path):
    def shown(stream, call):
        monkeypatch.setattr(sys, "stderr", stream)
        call()
        return "trial points" in stream.getvalue()

    def direct(data=X):
        return lostat.loci(data, known_sigma(), n_resamples=50, rng=1)

    def in_study():
        study = lostat.Study(name="bar", generate=lambda: X, methods={"m": direct}, replications=1)
        lostat.run(study, tmp_path / "cube.zarr", workers=0, progress=False)

    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", np.inf)
    assert not shown(Terminal(), direct)
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_BAR", 0)
    assert shown(Terminal(), direct)
    assert not shown(io.StringIO(), direct)
    assert not shown(Terminal(), in_study)
