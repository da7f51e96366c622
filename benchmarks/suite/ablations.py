"""The learner's mechanisms, each with the way to switch it off and the rows on which that is measured."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest.mock import patch

MINUTES = {
    "structure_10_campaign": 0.5,
    "structure_100": 1.5,
    "structure_300": 1.5,
    "lost_sales": 0.75,
    "patrol": 0.5,
    "rented_patrol": 0.5,
    "mountain_car": 0.75,
    "tank_with_memory": 1,
    "metered_batteries": 1,
    "queues": 1.5,
    "listed_job_shop": 1,
    "dispatch": 0.5,
    "four_parts": 0.75,
    "lifters": 0.33,
    "kilns": 1,
    "ambulances": 0.75,
    "workshop": 0.75,
    "lights": 0.75,
    "door_key": 1,
    "speaker_listener": 1,
    "gymnax_breakout": 2,
    "lunar_lander": 0.75,
}
"""The training time of each row in an ablation. It is shorter than in the suite, so that all fit into a few hours."""


@dataclass(frozen=True)
class Ablation:
    rows: tuple[str, ...]
    settings: Mapping[str, Any] = field(default_factory=dict)
    """Keywords for `train`."""
    patches: Mapping[str, Any] = field(default_factory=dict)
    """Replacements for names inside `approx_mapi`, where no setting switches the mechanism off."""

    @contextmanager
    def applied(self) -> Iterator[None]:
        with ExitStack() as stack:
            for name, replacement in self.patches.items():
                stack.enter_context(patch(f"approx_mapi.{name}", replacement))
            yield


def _returning(value: Any) -> Any:
    return lambda *arguments, **keywords: value


def _plainly(layers, hidden, relu):
    from approx_mapi.learning import kernels

    return kernels._plainly(layers, hidden, relu)


_NEVER = 10**9
ABLATIONS = {
    "gate": Ablation(("structure_10_campaign",), patches={"features.inference.shared_cost": _returning(None)}),
    "independence": Ablation(("structure_100",), {"improvement": {"independent": False}}),
    "crowds": Ablation(("structure_100", "structure_300"), patches={"training.diagnosis._CROWD": _NEVER}),
    "biases": Ablation(("structure_300",), patches={"learning.policy._HUGE_TEAM": _NEVER}),
    "best_start": Ablation(("structure_100",), patches={"learning.improvement._LARGE_TEAM": _NEVER}),
    "selective": Ablation(("lost_sales", "ambulances", "workshop"), {"improvement": {"selective": False}}),
    "shared_luck": Ablation(("ambulances", "workshop"), patches={"learning.simulated._SHARING": 1}),
    "novelty": Ablation(("door_key",), patches={"learning.played._BONUS": 0.0}),
    "cost_offset": Ablation(("patrol",), patches={"training.sizing.constant_cost": _returning(0.0)}),
    "speed_following": Ablation(
        ("dispatch", "workshop"),
        patches={
            "learning.speed.SpeedFollower.start": _returning(None),
            "learning.speed.SpeedFollower.follow": _returning(None),
        },
    ),
    "kernels": Ablation(
        ("dispatch", "structure_100"),
        patches={
            "learning.kernels._through": _plainly,
            "learning.kernels.is_by_column": _returning(False),
            "learning.networks.is_by_column": _returning(False),
        },
    ),
    "joint_moves": Ablation(("lifters",), patches={"learning.improvement._WORTH_JOINING": _NEVER}),
    "sample_growth": Ablation(
        ("four_parts",), patches={"training.diagnosis._Diagnosis._most_samples": lambda self, samples, _: (samples, "")}
    ),
    "equal_states": Ablation(
        ("kilns",),
        patches={"simulation.repeats._MOST_NUMBERS": 0, "features.inference.shared_cost": _returning(None)}
        and {"simulation.repeats._FEWEST_STATES": _NEVER, "training.diagnosis.can_be_hashed": _returning(False)},
    ),
    "far": Ablation(("kilns",), patches={"training.plan._LONG_MEMORY": _NEVER}),
    "averaging": Ablation(("dispatch", "lunar_lander"), patches={"learning.averaging._FIRST_ROUNDS": _NEVER}),
    "own_costs": Ablation(("lights",), {"improvement": {"own_costs": False}}),
    "warm_up": Ablation(("lights",), {"improvement": {"warm_up": 0}}),
    "stagger": Ablation(("lights", "speaker_listener"), {"evaluation": {"stagger": 0}}),
    "rescaling": Ablation(("lunar_lander",), patches={"learning.played.PlayedSource.rescales": _returning(False)}),
    "persistence": Ablation(("door_key",), patches={"learning.exploration._PERSISTENT_SHARE": 0.0}),
    "agent_temperatures": Ablation(
        ("speaker_listener",),
        patches={"learning.exploration._relative_spreads": lambda scores, _: scores.new_ones(scores.shape[1])},
    ),
    "splitting": Ablation(("gymnax_breakout",), {"evaluation": {"splitting": 0.0}}),
    "weight_decay": Ablation(("workshop", "lunar_lander"), {"fitting": {"weight_decay": 0.0}}),
    "grid_centres": Ablation(("gymnax_breakout",), patches={"adapters.environments.grids._SHORTEST_SIDE": _NEVER}),
}
