"""Policy targets and their loss.

The loss's gradient is linear in the sampled Q-factors, so their noise, however rare its outcomes, moves no minimum.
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
"""Controls whose scores are within about this of the best contend with it."""
_LEAST_WEIGHT = 0.05
"""Of the other controls in the loss, so that their scores stay low."""
_LEAST_CHANCE, _CLOSE = 0.15, 1.0
"""Every control is tried now and then, and always if its score is so close to the best."""
_REGRESSION, _DIVERGENCE, _TEAM, _REAL = 0.05, 1.0, 0.5, 100
"""Weights in the loss, which bring its terms to like sizes."""
_IMITATED_LEAD = 4.0
"""In scores. Draws from them must still try the other controls."""
_LONGEST_MOVE, _BOUND = 3, 1.02
"""A real target lies within so many trial steps, and may pass its bound a little, so that the bound is reached."""


class Targets(NamedTuple):
    """Targets for the agents that were improved at some states."""

    states: State
    agents: Tensor  # [states, improved]
    controls: Tensor  # [states, improved]
    scores: Tensor  # [states, improved, controls]; for real controls, the one to take
    weights: Tensor  # [states, improved, controls]; 0 where there is no Q-factor


class Examples(NamedTuple):
    """Targets with the network's inputs in place of their states."""

    inputs: PolicyInput
    controls: Tensor
    scores: Tensor
    weights: Tensor


def _of_agents(values: Tensor, agents: Tensor) -> Tensor:
    """The rows of `values` [states, agents, ...] that `agents` [states, improved] name."""
    if agents.shape[1] == values.shape[1]:
        return values
    return values[torch.arange(len(agents), device=agents.device)[:, None], agents]


def examples_of(policy: NetworkPolicy, targets: Targets) -> Examples:
    inputs = policy.policy_inputs(targets.states).with_width(targets.scores.shape[2])
    return Examples(_inputs(policy, inputs, targets.agents), *targets[2:])


def _inputs(policy: NetworkPolicy, inputs: PolicyInput, agents: Tensor) -> PolicyInput:
    """The `inputs` of the `agents` [states, improved] alone."""
    team = policy.problem.team_size
    if agents.shape[1] == team:
        return inputs
    rows = torch.arange(len(agents), device=agents.device)[:, None]
    return inputs.of_agents(lambda it: it[rows, agents * it.shape[1] // team])  # some agents share a row


@torch.no_grad()
def chances_of_trial(policy: NetworkPolicy, inputs: PolicyInput, controls: Tensor) -> Tensor:
    """[states, agents, controls]: each control's chance to get a Q-factor, where the policy takes `controls`.

    The scores sum up all earlier Q-factors, so they tell the close choices as the first halves of sequential halving
    would. Since they owe nothing to the new samples, those keep their mean.
    """
    with policy.autocast():
        scores = policy.policy_network.scores(inputs).float()
    behind = scores.amax(2, keepdim=True) - scores
    # Where an agent's controls all score alike, its choice hardly matters, as that of a machine which is busy.
    matters = (behind.where(inputs.allowed, 0).amax(2, keepdim=True) / _CONTENDING).clamp(max=1)
    chances = _LEAST_CHANCE + matters * ((_CLOSE - behind) / _CONTENDING).exp()
    return chances.clamp(max=1).scatter(2, controls[..., None], 1)


@torch.no_grad()
def targets_of(
    policy: NetworkPolicy,
    dataset: Dataset,
    inputs: PolicyInput,
    step: float,
    scale: float,
    trial_weights: Tensor,
) -> tuple[Targets, Examples]:
    """Targets a `step` of the way from the network's scores to minus the advantages, in units of `scale`.

    `trial_weights` [states, agents, controls] make up for the controls that are tried only now and then.
    """
    tried = dataset.q_factors.isfinite().any(2)
    # The team's score needs all of its agents.
    kept = None if policy.shared_cost else policy.settings.improvement.agents
    agents = tried.int().argsort(dim=1, descending=True, stable=True)[:, :kept].sort(1).values
    inputs = inputs.with_width(dataset.q_factors.shape[2])
    inputs, controls = _inputs(policy, inputs, agents), _of_agents(dataset.controls, agents)
    advantages, known = _of_agents(dataset.advantages, agents).float(), _of_agents(dataset.q_factors, agents).isfinite()
    if dataset.candidates is not None:
        candidates = policy.features.scaled(dataset.candidates.movedim(2, 0)).movedim(0, 2)
        scores = _downhill(_of_agents(candidates, agents), advantages, known, step)
        weights = torch.ones_like(scores)
    else:
        with policy.autocast():
            own = policy.policy_network(inputs, controls).float()
        # A tie goes to the rollout control, which is the old one unless another beat it.
        bonus = torch.zeros_like(own).scatter(2, controls[..., None], TIE_BREAK)
        if dataset.gain_of_acting is not None:
            team = torch.zeros_like(bonus[:, :1])
            team[:, 0, 0] = dataset.gain_of_acting / controls.shape[1] ** 0.5
            advantages, known = torch.cat([advantages, team], 1), torch.cat([known, own[:, -1:] > FORBIDDEN], 1)
        scores = own.where(known, 0).lerp(bonus - advantages / scale, step) * known
        # What matters is to tell the contenders apart. Weights from the new Q-factors would bias the fit.
        weights = (_LEAST_WEIGHT + (own / _CONTENDING).softmax(2)) * known
        weights[:, : agents.shape[1]] *= _of_agents(trial_weights, agents)  # a last row may be the team's
    targets = Targets(dataset.states, agents, controls, scores, weights)
    return targets, Examples(inputs, *targets[2:])


def imitation_of(policy: NetworkPolicy, inputs: PolicyInput, controls: Tensor) -> Examples:
    """Examples by which the network learns to take the `controls` [states, agents]."""
    if policy.problem.control_ranges is not None:
        scores = policy.features.scaled(controls)[..., None]
    else:
        scores = torch.zeros_like(inputs.allowed, dtype=torch.float32).scatter(2, controls[..., None], _IMITATED_LEAD)
    return Examples(inputs, controls, scores, inputs.allowed.float())


def _downhill(candidates: Tensor, advantages: Tensor, known: Tensor, step: float) -> Tensor:
    """A Newton step [states, agents, 1] from the middle one of three `candidates` [states, agents, 3].

    The curvature is each agent's mean over the states, as one state's own is too noisy to divide by.
    """
    gaps, sides = candidates.diff(dim=2), known[..., ::2] & known[..., 1:2]
    slopes = (advantages.diff(dim=2) / gaps).where(sides, 0)
    slope, both = slopes.sum(2) / sides.sum(2).clamp(min=1), sides.all(2)
    bends = (2 * slopes.diff(dim=2)[..., 0] / gaps.sum(2)).where(both, 0)
    reach = gaps.amax()
    curvature = (bends.sum(0) / both.sum(0).clamp(min=1)).maximum(slope.square().mean(0).sqrt() / (2 * reach))
    move = (step * slope / curvature.clamp(min=1e-12)).clamp(-_LONGEST_MOVE * reach, _LONGEST_MOVE * reach)
    return (candidates[..., 1] - move).clamp(-_BOUND, _BOUND)[..., None]


def loss(policy: NetworkPolicy, examples: Examples, annealing: float) -> Tensor:
    """Regression learns fast, from every control. As `annealing` falls from 1 to 0, the reverse divergence joins in,
    which weighs each mistake by what it costs. Both are least at the same scores.
    """
    inputs, controls, wanted, weights = examples
    scores = policy.policy_network(inputs, controls)
    if policy.problem.control_ranges is not None:
        return _REAL * (scores - wanted).square().mean()
    parts = (slice(-1), slice(-1, None)) if policy.shared_cost else (slice(None),)
    losses = [_discrete_loss(scores[:, it], wanted[:, it], weights[:, it], annealing) for it in parts]
    return losses[0] + _TEAM * sum(losses[1:])


def _discrete_loss(scores: Tensor, wanted: Tensor, weights: Tensor, annealing: float) -> Tensor:
    known = weights > 0
    errors = (scores - wanted).where(known, 0)
    errors = errors - (weights * errors).sum(2, keepdim=True) / weights.sum(2, keepdim=True).clamp(min=1e-9)
    regression = (weights * errors.square()).sum() / weights.sum().clamp(min=1e-9)
    own, target = (it.masked_fill(~known, -1e9).log_softmax(2) for it in (scores, wanted))
    divergence = (own.exp() * (own - target).where(known, 0)).sum() / known.any(2).sum().clamp(min=1)
    return _REGRESSION * regression + _DIVERGENCE * (1 - annealing) * divergence
