"""The training set of one improvement step."""

from collections import namedtuple
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import torch
from torch import Tensor

from approx_mapi.core.archive import read_archive, write_archive
from approx_mapi.core.q_factors import Estimator
from approx_mapi.core.states import State, concatenate, slices, take
from approx_mapi.core.sweep import sweep
from approx_mapi.errors import MapiError

_KIND, _FORMAT = "dataset", 1


@dataclass(frozen=True)
class Dataset:
    """States with their rollout controls and the Q-factors behind them."""

    states: State
    previous: Tensor
    """[states, agents]: the controls of the policy that was improved."""
    controls: Tensor
    """[states, agents]: the rollout controls."""
    q_factors: Tensor
    """[states, agents, controls], given the predecessors' rollout controls; inf where not allowed."""

    def __len__(self) -> int:
        return len(self.controls)

    @property
    def advantages(self) -> Tensor:
        """[states, agents, controls]: each Q-factor less its agent's least; 0 where not allowed."""
        return (self.q_factors - self.q_factors.amin(2, keepdim=True)).nan_to_num(nan=torch.nan, posinf=0)

    @property
    def changed(self) -> float:
        """The share of controls that improvement changed."""
        return float((self.controls != self.previous).float().mean())

    def soft_controls(self, temperature: float) -> Tensor:
        """[states, agents, controls]: a softmax of the advantages, which leans to the rollout control in a tie."""
        return preferences(self, temperature).softmax(2)

    def save(self, path: str | Path) -> None:
        write_archive(Path(path), _KIND, _FORMAT, vars(self) | {"states": self.states._asdict()})

    @classmethod
    def load(cls, path: str | Path) -> Self:
        content = read_archive(Path(path), _KIND, _FORMAT)
        try:
            states = namedtuple("State", content["states"])(**content["states"])
            return cls(states, content["previous"], content["controls"], content["q_factors"])
        except (KeyError, TypeError, ValueError):
            raise MapiError(f"{path} is damaged: parts of the dataset are missing") from None


def preferences(dataset: Dataset, temperature: float) -> Tensor:
    """The logits [states, agents, controls] of the soft controls."""
    lean = torch.zeros_like(dataset.q_factors).scatter(2, dataset.controls[..., None], 0.05)
    return (lean - dataset.advantages / (temperature or 1.0)).masked_fill(dataset.q_factors.isinf(), -torch.inf)


def joined(datasets: Sequence[Dataset]) -> Dataset:
    columns = (torch.cat([getattr(it, name) for it in datasets]) for name in ("previous", "controls", "q_factors"))
    return Dataset(concatenate([it.states for it in datasets]), *columns)


@torch.no_grad()
def improve(estimator: Estimator, states: State, controls: Tensor) -> Dataset:
    """Agent-by-agent improvement of `controls` [states, agents]."""
    problem, improved, q_factors = estimator.problem, [], []
    for part in slices(len(controls), estimator.states_at_once(sum(problem.control_counts))):
        chunk = take(states, part)
        improvement = sweep(estimator.at(chunk), controls[part], problem.allowed(chunk))
        improved.append(improvement.controls)
        q_factors.append(torch.stack(improvement.q_factors, 1))
    return Dataset(states, controls, torch.cat(improved), torch.cat(q_factors))
