"""Dynamic programming over a finite horizon (the paper's Sections 1 and 2).

Policies are [stages, states, agents], and values are [stages + 1, states].
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from approx_mapi.errors import MapiError
from approx_mapi.exact.model import Groups, Model


def backward_dp(model: Model, horizon: int, terminal_cost: Any = None) -> tuple[Tensor, Tensor]:
    """Return the optimal values and an optimal policy."""
    if horizon < 1:
        raise MapiError(f"horizon: must be at least 1, got {horizon}")
    values, policies = [model.checked_values(terminal_cost, "terminal_cost")], []
    for _ in range(horizon):
        policy, least = model.improve(values[-1], model.base, model.everyone)
        values.append(least)
        policies.append(policy)
    return torch.stack(values[::-1]), torch.stack(policies[::-1])


def evaluate_stages(model: Model, policies: Any, terminal_cost: Any = None) -> Tensor:
    """Return the values of a stage-dependent policy."""
    values, states = [model.checked_values(terminal_cost, "terminal_cost")], torch.arange(len(model))
    for policy in reversed(list(policies)):
        values.append(model.q_factors(values[-1])(states, model.checked_policy(policy)))
    return torch.stack(values[::-1])


def rollout_stages(
    model: Model, policies: Any, terminal_cost: Any = None, turns: Sequence[Groups] | None = None
) -> Tensor:
    """Return the multiagent rollout policy with base policy `policies`, from exact Q-factors (Proposition 2.1).

    `turns` lists the groups of agents for each stage, in the order in which they choose.
    """
    values = evaluate_stages(model, policies, terminal_cost)
    return torch.stack(
        [
            model.improve(values[stage + 1], model.checked_policy(policy), turns[stage] if turns else None)[0]
            for stage, policy in enumerate(policies)
        ]
    )
