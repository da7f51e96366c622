"""The training set of one improvement step."""

from collections import namedtuple
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from approx_mapi.contract.devices import moved
from approx_mapi.contract.states import State, concatenate, take, with_width
from approx_mapi.errors import MapiError
from approx_mapi.runtime.archive import read_archive, tensors_of, write_archive

_KIND, _FORMAT = "dataset", 1
TIE_BREAK = 0.05
"""The bonus on the rollout control's score, so that the policy does not oscillate between equal Q-factors."""


@dataclass(frozen=True)
class Dataset:
    """States with their rollout controls and the Q-factors from which those were chosen."""

    states: State
    previous: Tensor
    """[states, agents]: the controls of the policy that was improved."""
    controls: Tensor
    """[states, agents]: the rollout controls."""
    q_factors: Tensor
    """[states, agents, controls], given the predecessors' rollout controls; inf where not tried."""
    candidates: Tensor | None = None
    """[states, agents, controls]: the continuous controls at which the Q-factors were computed."""
    gain_of_acting: Tensor | None = None
    """[states], if the agents share a fixed cost: the Q-factor of idling minus that of `previous`."""

    def __len__(self) -> int:
        return len(self.controls)

    @property
    def advantages(self) -> Tensor:
        """[states, agents, controls]: each Q-factor minus its agent's minimum; 0 where there is no Q-factor."""
        return (self.q_factors - self.q_factors.amin(2, keepdim=True)).where(~self.q_factors.isinf(), 0)

    @property
    def changed(self) -> float:
        """The fraction of controls that the improvement step changed."""
        return float((self.controls != self.previous).float().mean())

    def soft_controls(self, temperature: float) -> Tensor:
        """Return a softmax [states, agents, controls] of the negated advantages. Ties favour the rollout control."""
        candidates = (
            torch.arange(self.q_factors.shape[2], device=self.controls.device)
            if self.candidates is None
            else self.candidates
        )
        bonus = TIE_BREAK * (candidates == self.controls[..., None])
        return (
            (bonus - self.advantages / (temperature or 1.0)).masked_fill(self.q_factors.isinf(), -torch.inf).softmax(2)
        )

    def save(self, path: str | Path) -> None:
        write_archive(Path(path), _KIND, _FORMAT, moved(vars(self) | {"states": tensors_of(self.states)}, "cpu"))

    @classmethod
    def load(cls, path: str | Path) -> Self:
        content = read_archive(Path(path), _KIND, _FORMAT)
        try:
            states = namedtuple("State", content["states"])(**content["states"])
            return cls(
                states,
                content["previous"],
                content["controls"],
                content["q_factors"],
                *map(content.get, ("candidates", "gain_of_acting")),
            )
        except (KeyError, TypeError, ValueError):
            raise MapiError(f"{path} is damaged: parts of the dataset are missing") from None


def latest(dataset: Dataset, most_bytes: int) -> Dataset:
    """Return as many of the last states of `dataset` as fit in `most_bytes`, and at least one."""
    tensors = {name: value for name, value in vars(dataset).items() if isinstance(value, Tensor)}
    size = sum(field.nbytes for field in (*dataset.states, *tensors.values()) if isinstance(field, Tensor))
    if size <= most_bytes:
        return dataset
    rows = torch.arange(len(dataset), device=dataset.controls.device)[-max(1, len(dataset) * most_bytes // size) :]
    return Dataset(take(dataset.states, rows), **{name: value[rows] for name, value in tensors.items()})


def joined(datasets: Sequence[Dataset]) -> Dataset:
    width = max(dataset.q_factors.shape[2] for dataset in datasets)
    datasets = [replace(dataset, q_factors=with_width(dataset.q_factors, width, torch.inf)) for dataset in datasets]
    tensors = {
        name: torch.cat([getattr(dataset, name) for dataset in datasets])
        for name, first in vars(datasets[0]).items()
        if isinstance(first, Tensor)
    }
    return Dataset(concatenate([dataset.states for dataset in datasets]), **tensors)
