import numpy as np
import pytest

import psajax
from psajax import CheckpointError, Result
from psajax.functions import rastrigin
from psajax.runtime.api import request_of
from psajax.solve.problem import Problem
from psajax.state.params import Rule


def problem(dim, resume=None, **keywords):
    request = request_of(rastrigin, np.full(dim, 3.0), 2, **keywords)
    return Problem.of(request.replace(saved=resume and resume._identity))


@pytest.mark.parametrize(
    ("dim", "keywords", "rule"),
    [
        (20, {}, Rule.ORIGINAL),
        (21, {}, Rule.BOUNDED),
        (21, {"correction": "original"}, Rule.ORIGINAL),
        (21, {"method": "psa"}, Rule.ORIGINAL),
    ],
)
def test_auto_bounds_the_correction_in_many_dimensions(dim, keywords, rule):
    assert problem(dim, **keywords).params.rule == rule


def search(**keywords):
    return psajax.minimize(rastrigin, np.full(21, 3.0), 2, max_popsize=52, **keywords)


def test_a_saved_search_keeps_its_choices(root):
    old = Result.load(root / "tests" / "data" / "auto_21d_v3.npz")  # saved from search(max_generations=3)
    assert problem(21, max_popsize=52, resume=old).params.rule == Rule.ORIGINAL


@pytest.mark.slow
def test_searches_with_either_choice_resume(root, tmp_path):
    old = Result.load(root / "tests" / "data" / "auto_21d_v3.npz")
    assert search(max_generations=9, resume=search(max_generations=6, resume=old)).nit == 9
    search(max_generations=3, checkpoint=tmp_path / "new.npz")
    assert search(max_generations=6, checkpoint=tmp_path / "new.npz").nit == 6
    with pytest.raises(CheckpointError, match="options differs"):
        search(checkpoint=tmp_path / "new.npz", correction="original")


@pytest.mark.parametrize(
    ("dim", "keywords", "form"),
    [
        (100, {"max_evals": 1000}, "cholesky"),
        (101, {}, "cholesky"),
        (101, {"max_evals": 100_000}, "low_rank"),
        (101, {"max_generations": 1000}, "low_rank"),
        (101, {"max_evals": 100_000, "cov0": np.eye(101)}, "cholesky"),
        (101, {"max_evals": 100_000, "integrality": True}, "cholesky"),
        (101, {"max_evals": 100_000, "factorization": "diagonal"}, "diagonal"),
        (101, {"max_evals": 100_000, "method": "psa"}, "cholesky"),
        (100_000, {}, "low_rank"),
    ],
)
def test_auto_takes_a_matrix_only_where_it_can_learn_one(dim, keywords, form):
    assert problem(dim, **keywords).structure.factorization == form


def test_a_million_parameters_can_adapt_their_population():
    structure = problem(10**6).structure
    assert structure.max_popsize > 50 * structure.min_popsize
    with pytest.raises(ValueError, match="at or below 4,294"):
        problem(10**6, max_popsize=5000)
