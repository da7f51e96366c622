import math
from dataclasses import dataclass

import pytest
import torch

import approx_mapi
from approx_mapi import Dataset, FiniteHorizon
from approx_mapi.contract.stages import ended
from approx_mapi.contract.states import take
from approx_mapi.learning.episodes import sample
from approx_mapi.learning.parallel_episodes import STAGES, ParallelEpisodes, episodes_at, walk
from approx_mapi.problems import Spiders
from tests.support import TINY, same_weights


def walks(problem, count, quitting=0.0, exploration=0.0):
    parallel = episodes_at(sample(problem, problem.base_policy, 50, 100, math.inf), 16_000 // STAGES)
    for _ in range(count):
        visits, parallel = walk(problem, problem.base_policy, parallel, exploration, quitting)
    return visits, parallel


def test_parallel_episodes_visit_states_as_often_as_whole_episodes_do():
    problem = Spiders(5, 5, 2, 3)
    visits, parallel = walks(problem, 4)
    whole = sample(problem, problem.base_policy, 20_000, 1000, math.inf)
    in_parallel, in_episodes = (
        sampled.states.alive.sum(1).bincount(minlength=4) / len(sampled.controls) for sampled in (visits, whole)
    )
    assert in_parallel[0] == 0
    assert in_parallel.tolist() == pytest.approx(in_episodes.tolist(), abs=0.02)
    assert 16_000 / parallel.restarts == pytest.approx(len(whole.controls) / 20_000, rel=0.05)


def test_a_successor_follows_from_the_policys_own_controls_within_one_episode():
    problem = FiniteHorizon(Spiders(6, 6, 2, 2), 5)
    visits, _ = walks(problem, 2, exploration=0.5)
    rows = (visits.successor >= 0).nonzero()[:, 0]
    before, after = take(visits.states, rows), take(visits.states, visits.successor[rows])
    expected, _ = problem.step(before, visits.controls[rows], torch.zeros(len(rows), problem.noise_size))
    assert 0.2 < len(rows) / 16_000 < 0.6
    assert torch.equal(after.spiders, expected.spiders)
    assert torch.equal(after.stage, before.stage + 1)
    assert not ended(problem, visits.states).any()


def test_episodes_that_never_end_give_way_to_new_ones():
    @dataclass(eq=False)
    class Endless(Spiders):
        def terminal(self, state):
            return torch.zeros(len(state.alive), dtype=torch.bool)

    assert walks(Endless(4, 4, 1, 1), 1, quitting=0.05)[1].restarts == pytest.approx(16_000 * 0.05, rel=0.15)


def test_parallel_episodes_carry_on_when_every_start_that_is_drawn_is_terminal():
    @dataclass(eq=False)
    class Over(Spiders):
        def initial(self, batch):
            return super().initial(batch)._replace(alive=torch.zeros(batch, 1, dtype=torch.bool))

    problem = Over(2, 2, 2, 1)
    visits, parallel = walk(
        problem, problem.base_policy, ParallelEpisodes(Spiders(2, 2, 2, 1).initial(10), 0), 0.2, 0.02
    )
    assert parallel.restarts > 0
    assert visits.states.alive.sum() == 10 * STAGES


def test_rounds_share_an_iterations_states_and_resume_to_the_same_weights(tmp_path):
    approx_mapi.train("spiders", tmp_path / "straight", iterations=2, rounds=4, quiet=True, **TINY)
    approx_mapi.train("spiders", tmp_path / "stopped", iterations=1, rounds=4, quiet=True, **TINY)
    approx_mapi.resume(tmp_path / "stopped", iterations=2, quiet=True)
    assert same_weights(tmp_path / "straight" / "last.ckpt", tmp_path / "stopped" / "last.ckpt")
    assert len(Dataset.load(tmp_path / "straight" / "dataset.pt")) == TINY["improvement.states"]
