import jax
import numpy as np
import pytest
import scipy.sparse

import hjax
from tests import cases


@pytest.mark.parametrize("kind", ["ragged", "function"])
def test_every_computation_agrees_with_the_reference(kind):
    mdp, model = cases.make(kind)
    cases.assert_works_like(mdp, model)
    with pytest.raises(ValueError, match=r"policy\[0\] takes an action that is not allowed"):
        hjax.evaluate(mdp, model.R.argmin(1))


def test_models_of_different_layouts_stack():
    made = [cases.make(kind, seed) for seed, kind in enumerate(["dense", "sparse", "ragged"])]
    solved = hjax.solve(hjax.stack(mdp for mdp, _ in made))
    for index, (_, model) in enumerate(made):
        cases.assert_certified(cases.member(solved, index), model.optimal())


def test_one_long_row_pads_no_other():
    states, discount = 100_000, 0.9
    here = np.arange(1, states)
    rows = np.concatenate([np.zeros(states, int), here, here])
    columns = np.concatenate([np.arange(states), here - 1, here])
    chances = np.concatenate([np.full(states, 1 / states), np.full(2 * len(here), 0.5)])
    P, R = scipy.sparse.csr_array((chances, (rows, columns))), np.cos(np.arange(states))
    mdp = hjax.from_arrays([P], R, discount)
    assert sum(leaf.size for leaf in jax.tree.leaves(mdp)) < 4 * P.nnz
    exact = R
    for _ in range(350):
        exact = R + discount * (P @ exact)
    cases.assert_certified(hjax.solve(mdp), exact)
