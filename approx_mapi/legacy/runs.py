"""Checkpoints of earlier releases, with the keys and the settings that have been added since."""

from typing import Any

from approx_mapi.config.settings import Settings

_FORMER_STAGES = 8


def upgraded_checkpoint(content: dict[str, Any]) -> dict[str, Any]:
    if content["format"] == 1:  # it had no derived features, and no adapter had a schema
        content = content | {"reading": None, "layout": None, "rent": 0.0, "is_base": False}
    if content["format"] == 2 and content["reading"]:  # a kind had one mask at most
        for guess in (content["reading"].get("guesses") or {}).values():
            guess["masks"] = [guess["present"]] if guess.get("present") else []
    if learner := content["learner"]:
        rounds = content["settings"].get("rounds") or 1
        counts = {"last_round": rounds - 1, "rounds": learner["number"] * rounds}
        content = content | {
            "learner": counts | {"latest": None, "replay": [], "lanes": [], "value_replay": []} | learner
        }
    return content


def implied_settings(saved: Settings, discount: float) -> dict[str, Any]:
    """What a run did before there was a setting for it, and so goes on doing. `discount` is the problem's."""
    implied: dict[str, Any] = {}
    if saved.evaluation.discount is None:
        implied["evaluation.discount"] = discount
    if saved.evaluation.stages is None:
        implied |= {"evaluation.stages": _FORMER_STAGES, "improvement.selective": False, "fitting.weight_decay": 0.0}
    if saved.evaluation.far is None:
        is_simulated = saved.improvement.q_factors != "learned"
        implied["evaluation.far"] = is_simulated and (saved.evaluation.stages or 0) > _FORMER_STAGES
    if saved.improvement.most_samples is None and saved.improvement.samples:
        implied["improvement.most_samples"] = saved.improvement.samples
    if saved.evaluation.splitting is None:
        implied["evaluation.splitting"] = 0.0
    if saved.improvement.own_costs is None:
        implied["improvement.own_costs"] = False
    if saved.improvement.q_factors == "learned" and saved.improvement.warm_up is None:
        implied["improvement.warm_up"] = 0
    return implied
