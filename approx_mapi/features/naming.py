"""Detect integers that index rows of things: controls that name a row, and team-level values that point to one."""

from collections.abc import Iterator

import torch

from approx_mapi.contract.problem import Problem
from approx_mapi.features.probing import (
    Probe,
)
from approx_mapi.features.schema import OPTIONS, FeatureSchema, Kinds, Naming, Pointer, numbers_of

_MIN_Z_SCORE = 6.0
"""By how many standard errors the named things must differ from the others."""
_MIN_REACHED_FRACTION = 0.1
"""The fraction of nonempty sampled lists in which the last allowed control must name the last row."""


def named_rows(schema: FeatureSchema, problem: Problem, sample: Probe, things: Kinds, later: Kinds) -> Naming | None:
    """Find a kind with about one row per control, where the row that a control would name stands out."""
    if not schema.controls or (schema.space and (schema.space.moves or schema.space.destinations)):
        return None
    agents = next(kind for kind in schema.kinds if kind.agents)
    best, strongest = None, _MIN_Z_SCORE
    for kind in (kind for kind in schema.kinds if 0 <= schema.controls - kind.size <= 2 and kind.size > 1):
        if not (kind.attributes or (kind.placed and not kind.is_grid)):
            continue
        now, then = (
            torch.cat([*numbers_of(kinds[kind.name]).values()], 2).float().nan_to_num() for kinds in (things, later)
        )
        if now.shape != then.shape:
            continue
        signals = torch.cat([now, then - now, (then != now).float()], 2)[:, None].expand(-1, problem.team_size, -1, -1)
        if kind.placed and agents.placed and not kind.is_grid:
            goals = numbers_of(things[kind.name])["at"][:, None].float().nan_to_num()
            before, after = (numbers_of(kinds[agents.name])["at"][:, :, None].float() for kinds in (things, later))
            nearer = (goals - after).norm(dim=3, keepdim=True) - (goals - before).norm(dim=3, keepdim=True)
            signals = torch.cat([signals, nearer], 3)
        signals = signals - signals.mean(0)
        # Exclude an agent's own row, which responds to its control in any case.
        eligible = ~(torch.eye(problem.team_size, kind.size, dtype=torch.bool, device=signals.device) & kind.agents)
        row_mean = (signals * eligible[..., None]).sum(2, keepdim=True) / eligible.sum(1)[:, None, None]
        signals = (signals - row_mean) / (signals.std((0, 1, 2)) + 1e-9)
        for shift in range(schema.controls - kind.size + 1):
            is_named = eligible & (sample.controls[..., None] == torch.arange(kind.size, device=signals.device) + shift)
            evidence = float(signals[is_named].sum(0).abs().max() / is_named.sum().clamp(min=1).sqrt())
            if evidence > strongest:
                best, strongest = Naming(kind=kind.name, shift=shift), evidence
    return best


def named_list(schema: FeatureSchema, problem: Problem, sample: Probe, things: Kinds) -> Naming | None:
    """Find a list such that the last allowed control never points past its end, and often points to its last row."""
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
        if 0 <= shift <= 2 and len(reached) > _MIN_REACHED_FRACTION * len(beyond) and len(reached.unique()) > 2:
            return Naming(kind=kind.name, shift=shift, is_list=True)
    return None


def pointers_of(schema: FeatureSchema, things: Kinds) -> Iterator[Pointer]:
    """Yield the team-level integers that range over exactly the rows of a kind and never point to an absent row."""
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
