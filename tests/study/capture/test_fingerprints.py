"""What counts as a change to a study's code."""

import functools
import os
import subprocess
import sys

import pytest

from lostat.flows.catalog import built_in, load_study
from lostat.study.capture.fingerprints import Fingerprint
from lostat.study.definition.design import prepare

SOURCE = """
import functools
import numpy as np
import pandas as pd
from scipy import stats

SCALE = 2
WEIGHTS = np.arange(3.0)
LAW = stats.t(5)
TABLE = pd.DataFrame({"x": [1, 2]})
UNUSED = 1

class Shift:
    def __init__(self, by):
        self.by = by
    def apply(self, x):
        return x + self.by

@functools.cache
def helper(x, power=2):
    return x**power if x < 10 else helper(x - 1)

def make(offset):
    def method(data):
        try:
            total = np.mean([helper(x) * SCALE for x in data if x not in {"a", "b", "c"}])
        except KeyError:
            total = 0
        return SHIFT.apply(total) + offset + WEIGHTS[0] + LAW.std() + TABLE.x[0]
    return method

SHIFT = Shift(1)
method = make(3)
"""


def digest(source):
    names = {"__name__": "a_study_file"}
    exec(source, names)
    return Fingerprint(names["method"]).digest


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("SCALE = 2", "\n\n# a comment\nSCALE = 2"),
        ("def method(data):", 'def method(data):\n        """Now documented."""'),
        ("np.mean([", "np.mean(\n\n["),
        ("try:\n            total", "try: total"),
        ("UNUSED = 1", "UNUSED = 2"),
        ("method = make(3)", "method = make(3); method([1]); LAW.rvs()"),
    ],
)
def test_these_are_no_change(old, new):
    assert old in SOURCE
    assert digest(SOURCE.replace(old, new)) == digest(SOURCE)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("SCALE = 2", "SCALE = 3"),
        ("arange(3.0)", "arange(4.0)"),
        ("stats.t(5)", "stats.t(6)"),
        ("stats.t(5)", "stats.chi2(5)"),
        ("[1, 2]", "[1, 3]"),
        ("x + self.by", "x - self.by"),
        ("Shift(1)", "Shift(2)"),
        ("power=2", "power=3"),
        ("x < 10", "x <= 10"),
        ("make(3)", "make(4)"),
        ("np.mean", "np.median"),
        ("KeyError", "ValueError"),
    ],
)
def test_these_are_changes(old, new):
    assert digest(SOURCE.replace(old, new)) != digest(SOURCE)


def test_a_digest_is_the_same_in_another_process():
    script = (
        f"names = {{'__name__': 'a_study_file'}}; exec({SOURCE!r}, names);"
        "from lostat.study.capture.fingerprints import Fingerprint;"
        "print(Fingerprint(names['method']).digest)"
    )
    environment = os.environ | {"PYTHONHASHSEED": "123"}
    found = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert found.strip() == digest(SOURCE)


def test_looking_at_a_partial_is_no_change():
    function = functools.partial(round, ndigits=2)
    before = Fingerprint(function).digest
    vars(function)
    assert Fingerprint(function).digest == before
    assert Fingerprint(functools.partial(round, ndigits=3)).digest != before


@pytest.mark.parametrize("name", built_in())
def test_preparing_a_built_in_study_is_no_change(name):
    study = load_study(name)
    assert prepare(study).fingerprints == prepare(study).fingerprints
