"""The learner's mechanisms, each with the way to switch it off and the rows on which that is measured."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest.mock import patch

from benchmarks.suite.rows import EXTRA_ROWS

MINUTES = {name: row.minutes for name, row in EXTRA_ROWS.items()} | {
    "lifters": 0.33,
    "ambulances": 0.75,
    "workshop": 0.75,
    "lights": 0.75,
    "metered_batteries": 1,
    "listed_job_shop": 1,
    "speaker_listener": 1,
    "gymnax_breakout": 2,
}
"""The training time of each row in an ablation. Most are shorter than in the suite, so that all fit into an hour."""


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


def _with_full_features(schema: Any) -> Any:
    return schema.model_copy(update={"shared_cost": None})


_NEVER = 10**9
"""A threshold that nothing reaches."""

ABLATIONS = {
    "joint_moves": Ablation(("lifters",), patches={"learning.improvement._WORTH_JOINING": _NEVER}),
    "gate": Ablation(("structure_10_campaign",), patches={"features.inference.shared_cost": _returning(None)}),
    "independence": Ablation(("structure_100",), {"improvement": {"independent": False}}),
    "crowds": Ablation(("structure_100", "structure_300"), patches={"training.diagnosis._CROWD": _NEVER}),
    "far_horizons": Ablation(("queues",), patches={"training.plan._LONG_MEMORY": _NEVER}),
    "equal_states": Ablation(
        ("queues",),
        patches={"simulation.repeats._FEWEST_STATES": _NEVER, "training.diagnosis.can_be_hashed": _returning(False)},
    ),
    "shared_luck": Ablation(("ambulances", "workshop"), patches={"learning.simulated._SHARING": 1}),
    "cost_offset": Ablation(("rented_patrol",), patches={"training.sizing.constant_cost": _returning(0.0)}),
    "weight_decay": Ablation(("workshop",), {"fitting": {"weight_decay": 0.0}}),
    "splitting": Ablation(("gymnax_breakout",), {"evaluation": {"splitting": 0.0}}),
    "grid_centres": Ablation(("gymnax_breakout",), patches={"adapters.environments.grids._SHORTEST_SIDE": _NEVER}),
    "own_costs": Ablation(("lights",), {"improvement": {"own_costs": False}}),
    "warm_up": Ablation(("metered_batteries", "lights"), {"improvement": {"warm_up": 0}}),
    "rescaling": Ablation(("metered_batteries",), patches={"learning.played.PlayedSource.rescales": _returning(False)}),
    "brief_features": Ablation(
        ("listed_job_shop",),
        # Brief features also decide these two settings, which are held as they would be with them.
        {"improvement": {"q_factors": "learned"}, "evaluation": {"exploration": 0.03}},
        {"features.schema.FeatureSchema.for_played_episodes": _with_full_features},
    ),
    "novelty": Ablation(("mountain_car",), patches={"learning.played._BONUS": 0.0}),
    "agent_temperatures": Ablation(
        ("speaker_listener",),
        patches={"learning.exploration._relative_spreads": lambda scores, _: scores.new_ones(scores.shape[1])},
    ),
}
