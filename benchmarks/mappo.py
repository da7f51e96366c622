"""MAPPO on TorchRL's clipped loss, with our simulator, features, networks, optimisers and precision."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from tensordict import TensorDict
from tensordict.nn import ProbabilisticTensorDictModule, ProbabilisticTensorDictSequential, TensorDictModule
from torch import Tensor, nn
from torch.distributions import Categorical
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value.functional import generalized_advantage_estimate

from approx_mapi.config.settings import Settings
from approx_mapi.core import noise
from approx_mapi.core.problem import Problem, altered
from approx_mapi.core.q_factors import Estimator
from approx_mapi.core.simulation import advance, ended, episode_cap, start_states
from approx_mapi.core.states import concatenate, select, take
from approx_mapi.learning.episodes import sample, traced_costs
from approx_mapi.learning.fitting import Fitter, inputs_of
from approx_mapi.learning.networks import PolicyInput, PolicyNetwork, policy_input, value_input
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.learning.ranks import Ranks

STAGES = 16


@dataclass(frozen=True)
class Tuning:
    learning_rate: float = 1e-2
    entropy: float = 0.01
    epochs: int = 1
    minibatches: int = 16
    states: int = 4096
    """In each update."""
    trace: float = 0.8
    discount: float = 1.0


class _Logits(nn.Module):
    def __init__(self, network: PolicyNetwork) -> None:
        super().__init__()
        self.network = network

    def forward(self, rows: Tensor, slots: Tensor, allowed: Tensor) -> Tensor:
        return self.network(PolicyInput(rows, slots, allowed), slots[..., 0])  # independent heads ignore the controls


def _clipped_loss(network: PolicyNetwork, entropy: float) -> ClipPPOLoss:
    actor = ProbabilisticTensorDictSequential(
        TensorDictModule(_Logits(network), list(PolicyInput._fields), ["logits"]),
        ProbabilisticTensorDictModule(
            ["logits"],
            ["action"],
            distribution_class=Categorical,
            distribution_kwargs={"validate_args": False},
            return_log_prob=True,
        ),
    )
    return ClipPPOLoss(actor, None, entropy_coeff=entropy, critic_coeff=None, functional=False)


def train(
    problem: Problem, settings: Settings, tuning: Tuning, after_update: Callable[[NetworkPolicy], None]
) -> NetworkPolicy:
    """Train for `settings.minutes`."""
    started, budget, ranks = time.perf_counter(), 60 * (settings.minutes or 0), Ranks(settings)
    discount, lanes = tuning.discount * problem.discount, tuning.states // STAGES
    with noise.seeded("mappo", settings.seed):
        policy = NetworkPolicy(problem, settings)
        policy.autocast = ranks.fabric.autocast
        actor, critic = policy.policy_network, policy.value_network
        actor_fitter = Fitter(actor, ranks, tuning.states // tuning.minibatches)
        critic_fitter = Fitter(critic, ranks, tuning.states // tuning.minibatches)
        clipped, state = _clipped_loss(actor, tuning.entropy), start_states(problem, lanes)
        # MAPPO gets the same scales of features and costs as we do, from the base policy's episodes.
        visits = sample(problem, problem.base_policy, lanes, episode_cap(problem), tuning.states)
        actor.calibrate(inputs_of(problem, policy_input, visits.states))
        critic.calibrate(
            inputs_of(problem, value_input, visits.states),
            traced_costs(Estimator(altered(problem, discount=discount), policy, 0, policy.cost_to_go, 1), visits, 1)[0],
        )
        while (spent := (time.perf_counter() - started) / budget) < 1:
            states, records, fresh = [], [], start_states(problem, lanes)
            with torch.no_grad():
                for _ in range(STAGES):
                    inputs = policy_input(problem, state)
                    with policy.autocast():
                        logits = actor(inputs, inputs.slots[..., 0]).log_softmax(2)
                    controls = (logits - torch.empty_like(logits).exponential_().log()).argmax(2)
                    following, cost = advance(problem, state, controls, torch.rand(lanes, problem.noise_size))
                    done = ended(problem, following)
                    states.append(state)
                    records.append((*inputs, controls, logits.gather(2, controls[..., None])[..., 0], cost, done))
                    state = select(done, take(fresh, torch.randint(lanes, (lanes,))), following)
                *seen, controls, log_prob, cost, done = (torch.cat(column) for column in zip(*records, strict=True))
                entities = inputs_of(problem, value_input, concatenate([*states, state]))
                with policy.autocast():
                    values = -critic(entities)
                by_lane = (x.view(STAGES, lanes).T[..., None] for x in (values[:-lanes], values[lanes:], -cost, done))
                gains, returns = (
                    x[..., 0].T.flatten() for x in generalized_advantage_estimate(discount, tuning.trace, *by_lane)
                )
                gains = (gains - gains.mean()) / (gains.std() + 1e-8)
            batch = dict(zip(PolicyInput._fields, (field.contiguous() for field in seen), strict=True))
            batch |= {
                "action": controls,
                "action_log_prob": log_prob,
                "advantage": gains[:, None, None].expand(*controls.shape, 1),
            }

            def actor_loss(rows: Tensor, batch: dict[str, Tensor] = batch) -> Tensor:
                picked = {key: column.index_select(0, rows) for key, column in batch.items()}
                losses = clipped(TensorDict(picked, [len(rows), problem.team_size]))
                return losses["loss_objective"] + losses["loss_entropy"]

            def critic_loss(rows: Tensor, entities: Any = entities, returns: Tensor = returns) -> Tensor:
                return ((critic(take(entities, rows)) + returns[rows]) / critic.scale).square().mean()

            rate, count = tuning.learning_rate * (1 - spent), len(returns)
            actor_fitter.fit(actor_loss, count, tuning.epochs * count, rate)
            critic_fitter.fit(critic_loss, count, tuning.epochs * count, rate)
            after_update(policy)
    return policy
