"""Whole numbers that stand for rows of things: controls that name them, and values of the team that point to them."""

from collections.abc import Iterator

import torch

from approx_mapi.contract.problem import Problem
from approx_mapi.features.probing import (
    Probe,
)
from approx_mapi.features.schema import OPTIONS, FeatureSchema, Kinds, Naming, Pointer, numbers_of

_EVIDENCE = 6.0
"""Standard errors."""
_OFTEN = 0.1
"""A share of the sampled states."""


def named_rows(schema: FeatureSchema, problem: Problem, sample: Probe, things: Kinds, later: Kinds) -> Naming | None:
    """Controls name things if there are as many of each, and the thing that one would name stands out."""
    if not schema.controls or (schema.space and (schema.space.moves or schema.space.destinations)):
        return None
    agents = next(kind for kind in schema.kinds if kind.agents)
    best, strongest = None, _EVIDENCE
    for kind in (it for it in schema.kinds if 0 <= schema.controls - it.size <= 2 and it.size > 1):
        if not (kind.attributes or (kind.placed and not kind.is_grid)):
            continue
        now, then = (torch.cat([*numbers_of(it[kind.name]).values()], 2).float().nan_to_num() for it in (things, later))
        if now.shape != then.shape:
            continue
        signs = torch.cat([now, then - now, (then != now).float()], 2)[:, None].expand(-1, problem.team_size, -1, -1)
        if kind.placed and agents.placed and not kind.is_grid:
            goals = numbers_of(things[kind.name])["at"][:, None].float().nan_to_num()
            before, after = (numbers_of(it[agents.name])["at"][:, :, None].float() for it in (things, later))
            nearer = (goals - after).norm(dim=3, keepdim=True) - (goals - before).norm(dim=3, keepdim=True)
            signs = torch.cat([signs, nearer], 3)
        signs = signs - signs.mean(0)
        # An agent's own row answers to its control in any case.
        rivals = ~(torch.eye(problem.team_size, kind.size, dtype=torch.bool, device=signs.device) & kind.agents)
        usual = (signs * rivals[..., None]).sum(2, keepdim=True) / rivals.sum(1)[:, None, None]
        signs = (signs - usual) / (signs.std((0, 1, 2)) + 1e-9)
        for shift in range(schema.controls - kind.size + 1):
            is_named = rivals & (sample.controls[..., None] == torch.arange(kind.size, device=signs.device) + shift)
            evidence = float(signs[is_named].sum(0).abs().max() / is_named.sum().clamp(min=1).sqrt())
            if evidence > strongest:
                best, strongest = Naming(kind=kind.name, shift=shift), evidence
    return best


def named_list(schema: FeatureSchema, problem: Problem, sample: Probe, things: Kinds) -> Naming | None:
    """Controls name the rows of a list if the last allowed one never passes its end, and often is its last row."""
    if not schema.controls or not problem.defines("allowed"):
        return None
    allowed = problem.allowed(sample.states).any(1)
    reach = (allowed * torch.arange(1, allowed.shape[1] + 1, device=allowed.device)).amax(1)
    for kind in (kind for kind in schema.kinds if kind.masked and kind.attributes and not kind.agents):
        present = things[kind.name].present.bool()
        ends = (present * torch.arange(1, present.shape[1] + 1, device=present.device)).amax(1)
        beyond = (reach - ends)[ends > 0]
        shift = int(beyond.max()) if len(beyond) else -1
        reached = ends[ends > 0][beyond == shift]
        if 0 <= shift <= 2 and len(reached) > _OFTEN * len(beyond) and len(reached.unique()) > 2:
            return Naming(kind=kind.name, shift=shift, is_list=True)
    return None


def pointers_of(schema: FeatureSchema, things: Kinds) -> Iterator[Pointer]:
    """The team's whole numbers that range over just the rows of a kind, and point to no absent one."""
    for holder, attributes in schema.team.items():
        for attribute in attributes:
            index = things[holder].attributes[attribute.name]
            if len(rows := index.unique().tolist()) < 3 or rows != list(range(len(rows))):
                continue
            for kind in (kind for kind in schema.kinds if kind.size == len(rows) and kind.attributes):
                present = things[kind.name].present
                if not (kind.is_grid or kind.name == OPTIONS) and (
                    present is None or present.gather(1, index.long()[:, None]).all()
                ):
                    yield Pointer(holder=holder, attribute=attribute.name, kind=kind.name)
