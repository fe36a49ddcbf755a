import numpy as np
import pytest

import hjax
from experiments.beyond.cycle_proof import THREE_STATES, prove


def test_the_naive_form_cycles_for_ever_on_three_states():
    cycle = prove(THREE_STATES)
    assert cycle.period == 5 and cycle.radius < 1e-8 and cycle.lead > 0.086
    assert 2.25 < cycle.least_error < cycle.most_error < 3.44
    optimal = THREE_STATES.optimal().astype(float)
    np.testing.assert_allclose(optimal, [8.96679, 11.07011, 9.96310], atol=1e-5)


@pytest.mark.parametrize("case", [THREE_STATES])
def test_hjax_follows_the_proved_cycle_and_hm_pi_converges(case):
    cycle, successors = prove(case), np.array(case.successors)[..., None]
    mdp = hjax.from_successors(
        successors, np.ones(successors.shape), case.rewards, float(case.discount)
    )
    make, setting = (hjax.hm_pi, case.m) if case.lam is None else (hjax.hlambda_pi, float(case.lam))
    v0, optimal = np.zeros(len(successors)), case.optimal().astype(float)
    naive = hjax.run(mdp, make(case.h, setting, backup="naive"), v0)
    assert naive.status == hjax.Status.STALLED
    assert cycle.least_error - 1e-3 < np.abs(naive.values - optimal).max() < cycle.most_error + 1e-3
    assert hjax.run(mdp, make(case.h, setting), v0, reference=optimal).converged


def test_no_cycle_is_proved_where_there_is_none():
    assert prove(THREE_STATES._replace(h=1)) is None
