"""Fills in the keys and settings that checkpoints of earlier releases lack."""

from typing import Any

from approx_mapi.config.settings import Settings

_FORMER_STAGES = 8
"""The value of `evaluation.stages` for a checkpoint that lacks the setting."""


def upgraded_checkpoint(content: dict[str, Any]) -> dict[str, Any]:
    if content["format"] == 1:  # format 1 has no derived features and no adapter schema
        content = content | {"reading": None, "layout": None, "rent": 0.0, "is_base": False}
    if content["format"] == 2 and content["reading"]:  # format 2 stores at most one mask for each kind of thing
        for guess in (content["reading"].get("guesses") or {}).values():
            guess["masks"] = [guess["present"]] if guess.get("present") else []
    if content["format"] < 4 and content["reading"]:
        content["reading"]["is_before_format_4"] = True
    if learner := content["learner"]:
        rounds = content["settings"].get("rounds") or 1
        counts = {"last_round": rounds - 1, "rounds": learner["number"] * rounds}
        content = content | {"learner": counts | {"replay": [], "lanes": [], "value_replay": []} | learner}
    return content


def implied_settings(saved: Settings, discount: float) -> dict[str, Any]:
    """Return values for the settings that `saved` lacks, so that a resumed run keeps its behaviour.

    `discount` is the problem's discount factor.
    """
    implied: dict[str, Any] = {}
    if saved.evaluation.discount is None:
        implied["evaluation.discount"] = discount
    if saved.evaluation.stages is None:
        implied |= {"evaluation.stages": _FORMER_STAGES, "fitting.weight_decay": 0.0}
    if saved.evaluation.far is None:
        is_simulated = saved.improvement.q_factors != "learned"
        implied["evaluation.far"] = is_simulated and (saved.evaluation.stages or 0) > _FORMER_STAGES
    if saved.evaluation.splitting is None:
        implied["evaluation.splitting"] = 0.0
    if saved.improvement.own_costs is None:
        implied["improvement.own_costs"] = False
    if saved.improvement.q_factors == "learned" and saved.improvement.warm_up is None:
        implied["improvement.warm_up"] = 0
    return implied
