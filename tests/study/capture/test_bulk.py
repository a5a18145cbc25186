"""Large captured arrays, which travel beside a study's pickle."""

import gc
import pickle
import tempfile
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from studies import simple

from lostat.study.definition.design import prepare


@pytest.mark.parametrize("where", ["here", "a local worker", "another machine", "a full disk"])
def test_each_copy_of_a_study_has_large_arrays_of_its_own(where, tmp_path, monkeypatch):
    monkeypatch.setattr(
        tempfile, "tempdir", str(tmp_path / "absent" if "full" in where else tmp_path)
    )
    odd, frame = np.ones(2**22 + 1, dtype=np.int8), pd.DataFrame({"x": np.arange(6e5)})

    def method():
        odd[-1] += 1
        return odd[-1], frame.x.sum()

    package = made = prepare(simple(methods={"m": method})).package
    assert len(package.payload) < 10**5
    if where == "another machine":
        package = replace(package, bulk=package.bulk.portable())
    if where != "here":
        package = pickle.loads(sent := pickle.dumps(package, protocol=5))
        assert (len(sent) < 10**5) == (where == "a local worker")
    for _ in range(2):
        assert package.unpack().study.methods["m"]() == (2, frame.x.sum())
    assert odd[-1] == 1
    del package, made
    gc.collect()
    assert not list(tmp_path.iterdir())
