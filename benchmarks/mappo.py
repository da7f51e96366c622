"""MAPPO with TorchRL's clipped loss, and approx-mapi's simulator, features, networks, optimisers and precision."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from tensordict import TensorDict
from tensordict.nn import ProbabilisticTensorDictModule, ProbabilisticTensorDictSequential, TensorDictModule
from torch import Tensor, nn
from torch.distributions import Categorical
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value.functional import generalized_advantage_estimate

from approx_mapi.config.settings import Settings
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.stages import advance, can_end, ended
from approx_mapi.contract.states import State, batch_size, concatenate, select, take
from approx_mapi.features.rows import PolicyInput, ValueInput
from approx_mapi.learning.episodes import sample, traced_costs
from approx_mapi.learning.fitting import Fitter
from approx_mapi.learning.inputs import joined, rows_of
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.ranks import Ranks
from approx_mapi.rollout.q_factors import Estimator
from approx_mapi.runtime import noise
from approx_mapi.runtime.copies import altered
from approx_mapi.simulation.episodes import start_states
from approx_mapi.training.budget import Budget
from approx_mapi.training.preparation import prepare

STAGES = 16


@dataclass(frozen=True)
class Tuning:
    learning_rate: float = 1e-2
    entropy: float = 0.01
    epochs: int = 1
    minibatches: int = 16
    states: int = 4096
    """The number of states collected for each update."""
    trace: float = 0.8
    discount: float = 1.0


class _Experience(NamedTuple):
    """The data for one update: all parallel episodes, concatenated stage by stage."""

    inputs: PolicyInput
    controls: Tensor
    log_probs: Tensor
    gains: Tensor
    value_inputs: ValueInput
    returns: Tensor


def _clipped_loss(entropy: float) -> ClipPPOLoss:
    """Return TorchRL's PPO loss for a policy whose scores are computed outside the loss module."""
    actor = ProbabilisticTensorDictSequential(
        TensorDictModule(nn.Identity(), ["scores"], ["logits"]),
        ProbabilisticTensorDictModule(
            ["logits"],
            ["action"],
            distribution_class=Categorical,
            distribution_kwargs={"validate_args": False},
            return_log_prob=True,
        ),
    )
    return ClipPPOLoss(actor, None, entropy_coeff=entropy, critic_coeff=None, functional=False)


def _untrained(problem: Problem, settings: Settings, tuning: Tuning, ranks: Ranks) -> NetworkPolicy:
    """Return a new policy whose feature and cost scales are calibrated on base-policy episodes, as in approx-mapi."""
    policy, cap, probed, *_ = prepare(problem, settings, None, ranks, Budget(settings))
    policy.autocast, policy.cost_offset = ranks.autocast, 0.0
    visits = sample(problem, problem.base_policy, tuning.states // STAGES, cap, tuning.states)
    discounted = altered(problem, discount=tuning.discount * problem.discount)
    costs = traced_costs(Estimator(discounted, policy, 0, policy.cost_to_go, 1), visits, 1)[0]
    policy.policy_network.calibrate(policy.policy_inputs(probed))
    policy.value_network.calibrate(policy.value_inputs(probed), costs)
    return policy


@torch.no_grad()
def _play(policy: NetworkPolicy, state: State, tuning: Tuning) -> tuple[_Experience, State]:
    problem, parallel = policy.problem, batch_size(state)
    states, records, fresh = [], [], start_states(problem, parallel)
    if not can_end(problem):  # as in approx-mapi, restart at a rate set by the discount
        state = select(torch.rand(parallel) > (1 - (1 - problem.discount) / 1.5) ** STAGES, fresh, state)
    for _ in range(STAGES):
        inputs = policy.features.for_policy(state)
        with policy.autocast():
            logits = policy.policy_network.scores(inputs).log_softmax(2)
        controls = (logits - torch.empty_like(logits).exponential_().log()).argmax(2)
        following, cost = advance(problem, state, controls, torch.rand(parallel, problem.noise_size))
        done = ended(problem, following)
        states.append(state)
        records.append((inputs, controls, logits.gather(2, controls[..., None])[..., 0], cost, done))
        state = select(done, take(fresh, torch.randint(parallel, (parallel,))), following)
    inputs, controls, log_probs, cost, done = joined(records)
    value_inputs = policy.value_inputs(concatenate([*states, state]))
    with policy.autocast():
        values = -policy.value_network(value_inputs)
    by_episode = (
        tensor.view(STAGES, parallel).T[..., None] for tensor in (values[:-parallel], values[parallel:], -cost, done)
    )
    estimates = generalized_advantage_estimate(tuning.discount * problem.discount, tuning.trace, *by_episode)
    gains, returns = (estimate[..., 0].T.flatten() for estimate in estimates)
    gains = (gains - gains.mean()) / (gains.std() + 1e-8)
    return _Experience(inputs, controls, log_probs, gains, value_inputs, returns), state


def train(
    problem: Problem, settings: Settings, tuning: Tuning, after_update: Callable[[NetworkPolicy], None]
) -> NetworkPolicy:
    """Train for `settings.minutes`."""
    budget, ranks, clipped = Budget(settings), Ranks(settings), _clipped_loss(tuning.entropy)

    def actor_loss(rows: Tensor) -> Tensor:
        inputs, controls, log_probs, gains = rows_of(seen[:4], rows)
        batch = {"scores": actor(inputs, controls), "action": controls, "action_log_prob": log_probs}
        batch["advantage"] = gains[:, None, None].expand(*controls.shape, 1)
        losses = clipped(TensorDict(batch, controls.shape))
        return losses["loss_objective"] + losses["loss_entropy"]

    def critic_loss(rows: Tensor) -> Tensor:
        return ((critic(rows_of(seen.value_inputs, rows)) + seen.returns[rows]) / critic.scale).square().mean()

    with noise.seeded("mappo", settings.seed):
        policy, state = _untrained(problem, settings, tuning, ranks), start_states(problem, tuning.states // STAGES)
        actor, critic = policy.policy_network, policy.value_network
        fitters = [
            Fitter(network, ranks, tuning.states // tuning.minibatches, decay=0.0) for network in (actor, critic)
        ]
        while (spent := budget.spent / budget.seconds) < 1:
            seen, state = _play(policy, state, tuning)
            for fitter, loss in zip(fitters, (actor_loss, critic_loss), strict=True):
                fitter.fit(loss, tuning.states, tuning.epochs * tuning.states, tuning.learning_rate * (1 - spent))
            after_update(policy)
    return policy
