"""A run's algorithmic choices, each with its reason. The sizes follow from these and the time budget."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

from approx_mapi.config.settings import Settings


class Decision(NamedTuple):
    value: Any
    reason: str


@dataclass(frozen=True)
class Recipe:
    decisions: Mapping[str, Decision]
    """The decisions, by the dotted name of their setting."""
    draws: int = 1
    """The number of simulations per Q-factor."""
    successors: float = 1.0
    """The mean number of distinct next states that those simulations reach."""
    crowding: float = 1.0
    """A factor above 1 if enough independent agents change their controls at once to need more cautious learning."""
    warms_up: bool = False
    """Whether improvement begins with small steps from the base policy."""

    def __getitem__(self, name: str) -> Any:
        return self.decisions[name].value

    @property
    def settings(self) -> dict[str, Any]:
        return {name: decision.value for name, decision in self.decisions.items()}

    def with_discount(self, discount: float | None) -> Self:
        """Return the recipe with the final `discount`, which sizing may have lowered."""
        if discount == self["evaluation.discount"]:
            return self
        shortened = Decision(discount, "the run plays too few stages to look further ahead")
        return replace(self, decisions={**self.decisions, "evaluation.discount": shortened})

    def __str__(self) -> str:
        return "".join(f"{name} = {value}: {reason}\n" for name, (value, reason) in self.decisions.items())


def value_of(settings: Settings, name: str) -> Any:
    """Return the setting with the dotted `name`."""
    section, _, key = name.partition(".")
    return getattr(getattr(settings, section), key) if key else getattr(settings, section)
