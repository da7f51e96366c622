"""The policy network's targets and loss.

The loss's gradient is linear in the sampled Q-factors, so their noise, even from rare outcomes, adds no bias.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from approx_mapi.contract.states import State
from approx_mapi.features.rows import PolicyInput
from approx_mapi.learning.dataset import TIE_BREAK, Dataset
from approx_mapi.learning.networks import FORBIDDEN
from approx_mapi.learning.policy import NetworkPolicy

_CONTENDING = 2.0
"""Controls that score within about this of the best count as contenders."""
_MIN_WEIGHT = 0.05
"""The loss weight of the controls that do not contend, so that their scores stay low."""
_REGRESSION_WEIGHT, _KL_WEIGHT, _GATE_WEIGHT, _CONTINUOUS_WEIGHT = 0.05, 1.0, 0.5, 100
"""The weights that bring the terms of the loss to similar sizes."""
_IMITATED_LEAD = 4.0
"""The target score of an imitated control over the others. Softmax exploration must still try the others."""
_MAX_MOVE, _BOUND = 3, 1.02
"""A continuous target moves at most this many trial steps. It may overshoot [-1, 1], so that the bounds are reached."""


class Targets(NamedTuple):
    """Targets for the agents that were improved at some states."""

    states: State
    agents: Tensor  # [states, improved]
    controls: Tensor  # [states, improved]
    scores: Tensor  # [states, improved, controls]; for a continuous control, its target value
    weights: Tensor  # [states, improved, controls]; 0 where there is no Q-factor


class Examples(NamedTuple):
    """Targets with the network's inputs in place of their states."""

    inputs: PolicyInput
    controls: Tensor
    scores: Tensor
    weights: Tensor


def _of_agents(values: Tensor, agents: Tensor) -> Tensor:
    """Select the rows of `values` [states, agents, ...] given by `agents` [states, improved]."""
    if agents.shape[1] == values.shape[1]:
        return values
    return values[torch.arange(len(agents), device=agents.device)[:, None], agents]


def examples_of(policy: NetworkPolicy, targets: Targets) -> Examples:
    inputs = policy.policy_inputs(targets.states).with_width(targets.scores.shape[2])
    return Examples(_inputs(policy, inputs, targets.agents), *targets[2:])


def _inputs(policy: NetworkPolicy, inputs: PolicyInput, agents: Tensor) -> PolicyInput:
    """Restrict `inputs` to the `agents` [states, improved]."""
    team = policy.problem.team_size
    if agents.shape[1] == team:
        return inputs
    rows = torch.arange(len(agents), device=agents.device)[:, None]
    return inputs.of_agents(lambda tensor: tensor[rows, agents * tensor.shape[1] // team])  # agents may share a row


@torch.no_grad()
def targets_of(
    policy: NetworkPolicy,
    dataset: Dataset,
    inputs: PolicyInput,
    step: float,
    scale: float,
) -> tuple[Targets, Examples]:
    """Return targets a fraction `step` of the way from the network's scores to `-advantages / scale`."""
    tried = dataset.q_factors.isfinite().any(2)
    # The gate's score depends on all agents, so none is dropped.
    kept = None if policy.shared_cost else policy.settings.improvement.agents
    agents = tried.int().argsort(dim=1, descending=True, stable=True)[:, :kept].sort(1).values
    inputs = inputs.with_width(dataset.q_factors.shape[2])
    inputs, controls = _inputs(policy, inputs, agents), _of_agents(dataset.controls, agents)
    advantages, known = _of_agents(dataset.advantages, agents).float(), _of_agents(dataset.q_factors, agents).isfinite()
    if dataset.candidates is not None:
        candidates = policy.features.scaled(dataset.candidates.movedim(2, 0)).movedim(0, 2)
        scores = _newton_step(_of_agents(candidates, agents), advantages, known, step)
        weights = torch.ones_like(scores)
    else:
        with policy.autocast():
            current = policy.policy_network(inputs, controls).float()
        # A tie goes to the rollout control, which is the previous control unless another one beat it.
        bonus = torch.zeros_like(current).scatter(2, controls[..., None], TIE_BREAK)
        if dataset.gain_of_acting is not None:
            team = torch.zeros_like(bonus[:, :1])
            team[:, 0, 0] = dataset.gain_of_acting / controls.shape[1] ** 0.5
            advantages, known = torch.cat([advantages, team], 1), torch.cat([known, current[:, -1:] > FORBIDDEN], 1)
        scores = current.where(known, 0).lerp(bonus - advantages / scale, step) * known
        # Contenders weigh most. The weights use the current scores, since the new Q-factors would bias the fit.
        weights = (_MIN_WEIGHT + (current / _CONTENDING).softmax(2)) * known
    targets = Targets(dataset.states, agents, controls, scores, weights)
    return targets, Examples(inputs, *targets[2:])


def imitation_of(policy: NetworkPolicy, inputs: PolicyInput, controls: Tensor) -> Examples:
    """Return examples that teach the network to take `controls` [states, agents]."""
    if policy.problem.control_ranges is not None:
        scores = policy.features.scaled(controls)[..., None]
    else:
        scores = torch.zeros_like(inputs.allowed, dtype=torch.float32).scatter(2, controls[..., None], _IMITATED_LEAD)
    return Examples(inputs, controls, scores, inputs.allowed.float())


def _newton_step(candidates: Tensor, advantages: Tensor, known: Tensor, step: float) -> Tensor:
    """Return targets [states, agents, 1] one damped Newton step from the middle of `candidates` [states, agents, 3].

    The curvature is each agent's mean over the states, because a single state's estimate is too noisy to divide by.
    """
    gaps, sides = candidates.diff(dim=2), known[..., ::2] & known[..., 1:2]
    slopes = (advantages.diff(dim=2) / gaps).where(sides, 0)
    slope, both = slopes.sum(2) / sides.sum(2).clamp(min=1), sides.all(2)
    curvatures = (2 * slopes.diff(dim=2)[..., 0] / gaps.sum(2)).where(both, 0)
    reach = gaps.amax()
    curvature = (curvatures.sum(0) / both.sum(0).clamp(min=1)).maximum(slope.square().mean(0).sqrt() / (2 * reach))
    move = (step * slope / curvature.clamp(min=1e-12)).clamp(-_MAX_MOVE * reach, _MAX_MOVE * reach)
    return (candidates[..., 1] - move).clamp(-_BOUND, _BOUND)[..., None]


def loss(policy: NetworkPolicy, examples: Examples, annealing: float) -> Tensor:
    """Return the policy loss: a squared error, plus a reverse KL divergence for discrete controls.

    The squared error learns quickly, from every control. The divergence weighs each mistake by its cost, and is phased
    in as `annealing` falls from 1 to 0. Both have their minimum at the same scores.
    """
    inputs, controls, wanted, weights = examples
    scores = policy.policy_network(inputs, controls)
    if policy.problem.control_ranges is not None:
        return _CONTINUOUS_WEIGHT * (scores - wanted).square().mean()
    parts = (slice(-1), slice(-1, None)) if policy.shared_cost else (slice(None),)
    losses = [_discrete_loss(scores[:, part], wanted[:, part], weights[:, part], annealing) for part in parts]
    return losses[0] + _GATE_WEIGHT * sum(losses[1:])


def _discrete_loss(scores: Tensor, wanted: Tensor, weights: Tensor, annealing: float) -> Tensor:
    known = weights > 0
    errors = (scores - wanted).where(known, 0)
    errors = errors - (weights * errors).sum(2, keepdim=True) / weights.sum(2, keepdim=True).clamp(min=1e-9)
    regression = (weights * errors.square()).sum() / weights.sum().clamp(min=1e-9)
    predicted, target = (logits.masked_fill(~known, -1e9).log_softmax(2) for logits in (scores, wanted))
    divergence = (predicted.exp() * (predicted - target).where(known, 0)).sum() / known.any(2).sum().clamp(min=1)
    return _REGRESSION_WEIGHT * regression + _KL_WEIGHT * (1 - annealing) * divergence
