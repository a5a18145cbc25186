import numpy as np
import pytest

import lostat
from lostat.flows.studies.fitted_models import PROBLEMS, study


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_likelihood_and_the_model_have_the_same_estimate(name):
    problem = PROBLEMS[name]
    data, model = problem.draw(np.random.default_rng(5)), problem.model
    ours = model.target(model.fit(model.coerce_data(problem.for_model(data))[None]))[0]
    assert study.methods["wald"](data=data, problem=problem).estimate == pytest.approx(ours, 1e-4)


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_truth_is_the_centre_of_the_estimates(name):
    problem, rng = PROBLEMS[name], np.random.default_rng(1)
    samples = [problem.model.coerce_data(problem.for_model(problem.draw(rng))) for _ in range(100)]
    estimates = problem.model.target(problem.model.fit(np.stack(samples)))
    assert 0.2 < (estimates < problem.truth).mean() < 0.8


@pytest.mark.slow
def test_inversion_holds_its_level_at_full_size(tmp_path):
    cube = lostat.run(study, tmp_path, factors={"method": ["inversion"]}, progress=False)
    coverage = cube.summary().coverage_with_failures
    assert coverage.min() >= 0.92 and 0.94 <= coverage.mean() <= 0.98
