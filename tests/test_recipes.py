"""A run chooses its source of Q-factors by the simulator's speed, and accepts the settings that have no effect."""

import pytest

import approx_mapi
from approx_mapi import FiniteHorizon
from approx_mapi.problems import Spiders
from approx_mapi.training import preparation
from approx_mapi.training.timings import Timings
from examples.workshop import Workshop
from tests.support import TINIEST, same_weights


@pytest.mark.slow
@pytest.mark.parametrize(("branching", "source"), [(5e-5, "simulated"), (2e-2, "learned")])
def test_q_factors_are_learned_where_sweeps_would_see_few_episodes(branching, source, tmp_path, monkeypatch):
    timings = Timings(branching, value=5e-6, policy=1e-5, stage=3e-3, evaluated_stage=1e-3, played=5e-5)
    monkeypatch.setattr(preparation, "nominal_timings", lambda *_: timings)
    summary = approx_mapi.train(FiniteHorizon(Workshop(), 100), tmp_path, **TINIEST | {"scoring.stages": 8})
    assert summary["q_factors"] == source
    assert ("played episodes" in (tmp_path / "recipe.txt").read_text()) == (source == "learned")


def test_retired_settings_are_accepted_and_change_nothing(tmp_path):
    retired = {"round_seconds": 0.1, "evaluation.stagger": 9, "improvement.selective": True}
    retired |= {"improvement.most_samples": 40}
    for name, given in (("with", retired), ("without", {})):
        approx_mapi.train(Spiders(3, 3, 2, 1), tmp_path / name, **TINIEST | given)
    assert same_weights(tmp_path / "with" / "last.ckpt", tmp_path / "without" / "last.ckpt")
