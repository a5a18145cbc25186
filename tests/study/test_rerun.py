"""Running again on the same cube: the same bits, and only the missing work."""

import pytest
import scipy
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from studies import assert_same, files_of, mixed, run, simple, z_interval

import lostat
from lostat.cube.store.writer import CubeWriter


@pytest.fixture(scope="module")
def quiet(tmp_path_factory):
    return run(mixed(), tmp_path_factory.mktemp("quiet"))


@pytest.mark.parametrize(
    "tuning",
    [{"most_results": 28}, {"pilot": 0.005, "usual": 0.02, "shortest": 0}],
    ids=["by count", "by time"],
)
def test_block_sizes_change_nothing(tuning, quiet, tmp_path):
    assert_same(run(mixed(), tmp_path, tuning), quiet)


def test_cuts_along_trial_points_change_nothing(tmp_path):
    study = mixed(replications=3)
    cut = run(study, tmp_path / "cut", {"cut": 0, "shortest": 0})
    assert_same(cut, run(study, tmp_path / "whole"))
    assert cut.trials("loci").trial_quantiles.notnull().any()


def test_the_order_of_adding_changes_nothing(quiet, tmp_path):
    for choice in [
        {"replications": 7, "factors": {"n": [20], "method": ["loci", "fragile"]}},
        {"replications": 12, "factors": {"n": [5.0]}},
        {},
    ]:
        lostat.run(mixed(), tmp_path, workers=0, **choice)
    assert_same(tmp_path, quiet)


def test_a_thousand_replications_extend_to_two_thousand(tmp_path):
    methods = {name: mixed().methods[name] for name in ("z", "fragile")}
    run(mixed(methods=methods, replications=1000), tmp_path / "twice")
    study = mixed(methods=methods, replications=2000)
    assert_same(run(study, tmp_path / "twice"), run(study, tmp_path / "once"))


@settings(max_examples=4, suppress_health_check=list(HealthCheck))
@given(st.lists(st.integers(1, 5000), min_size=2, max_size=3))
def test_growth_across_chunks_changes_nothing(tmp_path_factory, counts):
    grown, direct = tmp_path_factory.mktemp("grown"), tmp_path_factory.mktemp("direct")
    for count in counts:
        run(simple(factors={"n": [3]}, replications=count), grown)
    assert_same(grown, run(simple(factors={"n": [3]}, replications=max(counts)), direct))


def test_a_finished_study_is_not_run_again(tmp_path):
    calls = tmp_path / "calls"

    def counted(data):
        with calls.open("a") as file:
            file.write("x")
        return z_interval(data)

    for replications in (10, 10, 15, 5):
        run(simple(methods={"z": counted}, replications=replications), tmp_path / "cube")
    assert len(calls.read_text()) == 2 * 15


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 2}, "the seed, from 1 to 2"),
        ({"generate": lambda rng, n: rng.random(n)}, "values of generate"),
        ({"truth": 1}, "values of truth"),
        ({"methods": {"z": lambda: {"estimate": 1}}}, "the method 'z'.*--redo z"),
        ({"factors": {"n": {"few": 6}}}, "the object behind n=few"),
        ({"confidence_level": 0.9}, "confidence_level, from 0.95 to 0.9"),
        ({"factors": {"n": {"few": 5}, "k": [1]}}, "with the factors"),
        ({"estimands": ["a"]}, "with the estimands"),
    ],
)
def test_a_changed_study_is_refused_and_nothing_is_touched(changes, message, tmp_path):
    first = {"factors": {"n": {"few": 5}}}
    run(simple(**first), tmp_path)
    before = files_of(tmp_path)
    with pytest.raises(ValueError, match=message):
        run(simple(**(first | changes)), tmp_path)
    assert files_of(tmp_path) == before


def test_another_version_of_a_library_is_refused_or_accepted_on_record(tmp_path, monkeypatch):
    before = run(simple(), tmp_path).results.load()
    monkeypatch.setattr(scipy, "__version__", "99.0")
    with pytest.raises(ValueError, match=r"version of scipy, from .* to 99\.0"):
        run(simple(), tmp_path)
    cube = run(simple(replications=31), tmp_path, accept_changes=True)
    assert cube.results.isel(replication=slice(30)).equals(before)
    assert "scipy" in cube.view.arrays().manifest.runs[-1]["accepted_changes"][0]


def test_redo_recomputes_one_method(quiet, tmp_path):
    wrong = mixed().methods | {"fragile": lambda: {"estimate": 1, "pvalue": 0.5}}
    run(mixed(methods=wrong), tmp_path)
    assert_same(run(mixed(), tmp_path, redo=("fragile",)), quiet)
    with pytest.raises(ValueError, match="no method 'fragil'; did you mean 'fragile'"):
        run(mixed(), tmp_path, redo=("fragil",))


def test_a_changed_shared_value_concerns_only_its_users(tmp_path):
    run(mixed(replications=2), tmp_path)
    changed = mixed(replications=2, shared={"spread": lambda: 1.0})
    with pytest.raises(ValueError, match="the shared value 'spread'"):
        run(changed, tmp_path)
    assert run(changed, tmp_path, redo=("fragile",)).summary().n_pending.sum() == 0


def test_failures_stay_until_they_are_retried(tmp_path):
    licence = tmp_path / "licence"

    def licensed(data):
        assert data[0] < 0 or licence.exists()
        return z_interval(data)

    study = simple(methods={"z": licensed})
    failed = run(study, tmp_path / "cube").summary().n_failed.sum()
    licence.touch()
    assert run(study, tmp_path / "cube").summary().n_failed.sum() == failed > 0
    assert_same(run(study, tmp_path / "cube", retry_failed=True), run(simple(), tmp_path / "plain"))


def test_adding_replications_finishes_an_unfinished_run_first(tmp_path):
    def sizes(key):
        return run(simple(), tmp_path, add_replications=4, key=key).results.sizes["replication"]

    assert [sizes("a"), sizes("b"), sizes("b")] == [4, 8, 8]
    with CubeWriter(tmp_path) as writer:
        writer.update(runs=[writer.manifest.runs[-1] | {"finished": None}])
    assert [sizes("c"), sizes("d")] == [8, 12]


def test_keep_trials_limits_the_stored_trial_points(tmp_path):
    trials = run(mixed(replications=4), tmp_path, keep_trials=2).trials("loci")
    assert trials.sizes["replication"] == 2
    assert trials.trial_parameters.isel(trial_point=0).notnull().all()
