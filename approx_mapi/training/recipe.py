"""The kind of algorithm that a run uses, with the reason for each choice. The sizes follow from it and the time."""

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
    """By the dotted name of their setting."""
    draws: int = 1
    """The simulations behind a Q-factor."""
    successors: float = 1.0
    """How many distinct states those lead to."""
    crowding: float = 1.0
    """Above 1 where so many independent agents change their controls at once that learning must be more cautious."""
    warms_up: bool = False
    """Whether improvement begins with small steps from the base policy."""

    def __getitem__(self, name: str) -> Any:
        return self.decisions[name].value

    @property
    def settings(self) -> dict[str, Any]:
        return {name: decision.value for name, decision in self.decisions.items()}

    def with_discount(self, discount: float | None) -> Self:
        """The sizes may have shortened it."""
        if discount == self["evaluation.discount"]:
            return self
        shortened = Decision(discount, "the time buys too few played stages to look further ahead")
        return replace(self, decisions={**self.decisions, "evaluation.discount": shortened})

    def __str__(self) -> str:
        return "".join(f"{name} = {value}: {reason}\n" for name, (value, reason) in self.decisions.items())


def value_of(settings: Settings, name: str) -> Any:
    """The setting with this dotted `name`."""
    section, _, key = name.partition(".")
    return getattr(getattr(settings, section), key) if key else getattr(settings, section)
