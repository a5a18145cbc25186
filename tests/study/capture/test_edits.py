"""No edit that changes results is accepted, and no unchanged study is refused."""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import edits
import numpy as np
import pytest

from lostat.flows.catalog import load_definition
from lostat.study.definition.design import prepare
from lostat.study.planning.changes import differences

# This runs here and in another process. It calls the functions with no help from the runner.
RESULT = """
def result(study):
    import inspect
    import numpy as np
    values = study.settings(next(study.cells()))
    values |= {name: f() for name, f in study.inputs.items() if name != "data"}
    values["data"] = study.inputs["data"](np.random.default_rng(0))
    method = next(iter(study.methods.values()))
    declared = values.keys() & inspect.signature(method).parameters
    return float(method(**{name: values[name] for name in declared}))
"""
ELSEWHERE = """
import pickle, sys
from lostat.flows.catalog import load_definition
from lostat.study.definition.design import prepare
cases, results = pickle.load(sys.stdin.buffer), {}
for name, (_, package) in cases.items():  # first, while no study's folder is on the path
    unpacked = package.unpack()
    with unpacked.installed():
        try:
            results[name] = result(unpacked.study)
        except ImportError as error:
            results[name] = str(error)
prints = {}
for name, (file, _) in cases.items():
    prints[name] = prepare(load_definition(file)).fingerprints
    del sys.path[0]
pickle.dump((results, prints), sys.stdout.buffer)
"""
exec(RESULT, scope := {})
result = scope["result"]
ALL = edits.CHANGES | edits.NO_CHANGES


@pytest.fixture(scope="module")
def versions(tmp_path_factory):
    """For each case, before and after its edit: the file, the design and a direct call's result."""
    found = {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "path", list(sys.path))
        for name, files in ALL.items():
            for edited in (False, True):
                file = str(edits.write(files, tmp_path_factory.mktemp("edit"), edited=edited))
                study = load_definition(file)
                design = prepare(study)
                found[name, edited] = file, design, result(study)
                assert prepare(study).fingerprints == design.fingerprints, name
                sys.path.remove(str(Path(file).parent))
    return found


@pytest.fixture(scope="module")
def elsewhere(versions):
    """The results and fingerprints of a process with another hash seed."""
    cases = {name: (versions[name, False][0], versions[name, False][1].package) for name in ALL}
    output = subprocess.check_output(
        [sys.executable, "-c", RESULT + ELSEWHERE],
        input=pickle.dumps(cases),
        env=os.environ | {"PYTHONHASHSEED": "123"},
    )
    return pickle.loads(output)


def test_the_table_is_long():
    assert len(edits.CHANGES) >= 40


@pytest.mark.parametrize("name", edits.CHANGES)
def test_an_edit_that_changes_results_is_noticed(name, versions):
    (_, old, before), (_, new, after) = versions[name, False], versions[name, True]
    assert not np.isclose(before, after, rtol=1e-12, atol=0)
    assert differences(new, old.fingerprints)
    assert not any(key.startswith("input:data") for key in differences(new, old.fingerprints))


@pytest.mark.parametrize("name", edits.NO_CHANGES)
def test_an_edit_that_changes_nothing_is_accepted(name, versions):
    (_, old, before), (_, new, after) = versions[name, False], versions[name, True]
    assert before == after
    assert not differences(new, old.fingerprints)


@pytest.mark.parametrize("name", ALL)
def test_an_unchanged_study_is_accepted_in_another_process(name, versions, elsewhere):
    assert elsewhere[1][name] == versions[name, False][1].fingerprints


@pytest.mark.parametrize("name", [name for name in ALL if name != "an import by a string"])
def test_a_worker_without_the_modules_gets_the_result_of_a_direct_call(name, versions, elsewhere):
    assert elsewhere[0][name] == versions[name, False][2]
