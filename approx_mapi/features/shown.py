"""Turn a problem's observations and controls into numbers whose meaning is the same at every stage."""

from collections.abc import Mapping

import torch
from torch import Tensor

from approx_mapi.contract.problem import Problem, Views
from approx_mapi.contract.states import State
from approx_mapi.contract.things import Things
from approx_mapi.features.encodings import MOST_CATEGORIES
from approx_mapi.features.schema import numbers_of

FEATURES, WHOLE = "(features)", "(whole)"


def shown_by(problem: Problem, state: State) -> dict[str, Tensor]:
    """Return observations [batch, ..., numbers], keyed by `FEATURES`, by kind, and by `WHOLE` for team-level values.

    If things come and go, a row may hold another thing at the next stage, so only their count and means are kept, under
    `WHOLE`.
    """
    shown = _of_things(problem.things(state)) if problem.defines("things") else {}
    if problem.defines("features"):
        features = problem.features(state)
        shown[FEATURES] = (features.rows if isinstance(features, Views) else features).float()
    return shown


def taken_by(problem: Problem, controls: Tensor) -> Tensor:
    """Encode controls as [batch, agents, numbers]: continuous ones as is, discrete ones one-hot, options not at all."""
    if problem.control_ranges is not None:
        return controls[..., None].float()
    count = 0 if problem.defines("options") else problem.max_controls
    return (controls[..., None] == torch.arange(count, device=controls.device)).float()


def _of_things(things: Mapping[str, Things]) -> dict[str, Tensor]:
    shown, whole = {}, list[Tensor]()
    for name, kind in things.items():
        whole += [_numbers(kind, key, values[:, None]) for key, values in kind.attributes.items() if values.dim() == 1]
        columns = [_numbers(kind, key, values) for key, values in numbers_of(kind).items()]
        if kind.present is not None:
            present = kind.present.bool()[..., None]
            columns = [present.float(), *(column.where(present, 0) for column in columns)]
        if kind.present is not None and not kind.agents:
            count, *sums = (column.sum(1) for column in columns)
            whole += [count, *(total / count.clamp(min=1) for total in sums)]
        elif columns:
            shown[name] = torch.cat(columns, 2)
    return shown | ({WHOLE: torch.cat(whole, 1)[:, None]} if whole else {})


def _numbers(kind: Things, name: str, values: Tensor) -> Tensor:
    """Make values safe to average over time: one-hot encode labels, and zero the non-finite values."""
    if (leaf := kind._leaves.get(name)) and 0 < leaf.codes <= MOST_CATEGORIES:
        values = (values[..., None] == torch.arange(leaf.codes, device=values.device)).flatten(-2)
    return values.float().nan_to_num(0, 0, 0)
