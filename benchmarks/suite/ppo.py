"""Plain PPO (Schulman et al., 2017), with the same hyperparameters for every problem in the suite.

The agents share their weights and observe their own index. Each learns from its own reward if the problem gives one.
"""

import time
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Normal

from benchmarks.suite.worlds.base import Inputs, Worlds

WIDTH = 64
LEARNING_RATE = 2e-3
LARGEST_DISCOUNT, GAE_LAMBDA = 0.99, 0.9
CLIP, ENTROPY_BONUS = 0.2, 0.01
EPOCHS, MINIBATCHES = 4, 4
STEPS_AN_UPDATE, STAGES_AN_UPDATE = 2048, 32
"""If time allows, a rollout has about this many steps over all worlds, and at least this many stages."""
UPDATES, FEWEST_STAGES = 60, 8
"""In a slow environment, rollouts shrink to as few as FEWEST_STAGES, so that about UPDATES updates fit in the time."""


class Moments:
    """A running mean and variance of rows."""

    def __init__(self, size: int) -> None:
        self.count, self.mean, self.variance = 0, torch.zeros(size), torch.ones(size)

    def add(self, rows: Tensor) -> None:
        self.count += len(rows)
        weight, gap = len(rows) / self.count, rows.mean(0) - self.mean
        self.mean = self.mean + weight * gap
        self.variance = (1 - weight) * (self.variance + weight * gap**2) + weight * rows.var(0, correction=0)

    @property
    def deviation(self) -> Tensor:
        return (self.variance + 1e-8).sqrt()


def _network(inputs: int, outputs: int) -> nn.Sequential:
    layers = nn.Linear(inputs, WIDTH), nn.Tanh(), nn.Linear(WIDTH, WIDTH), nn.Tanh(), nn.Linear(WIDTH, outputs)
    nn.init.zeros_(layers[-1].bias)
    nn.init.orthogonal_(layers[-1].weight, 0.01)
    return nn.Sequential(*layers)


class ActorCritic(nn.Module):
    """The policy and value networks. With listed options, the actor scores each one and the critic sees their mean."""

    def __init__(self, example: Inputs) -> None:
        super().__init__()
        agents, size = example.features.shape[1], example.features.shape[-1]
        self.is_real, self.is_listed = example.allowed is None, example.features.ndim == 4
        self.moments, self.identities = Moments(size), torch.eye(agents)
        self.actor = _network(size + agents, 1 if self.is_real or self.is_listed else example.allowed.shape[-1])
        self.critic = _network(size + agents, 1)
        self.log_deviation = nn.Parameter(torch.tensor(-0.5))

    def read(self, inputs: Inputs, learns_scales: bool = False) -> tuple[Tensor, Tensor]:
        """Return the standardised features, with each agent's one-hot identity appended, and the action mask."""
        features = torch.tensor(inputs.features, dtype=torch.float32)
        allowed = torch.ones(*features.shape[:2], 1, dtype=torch.bool) if self.is_real else torch.tensor(inputs.allowed)
        if learns_scales:
            self.moments.add(features[allowed] if self.is_listed else features.flatten(0, 1))
        features = ((features - self.moments.mean) / self.moments.deviation).clamp(-5, 5)
        identities = self.identities[:, None] if self.is_listed else self.identities
        return torch.cat([features, identities.expand(*features.shape[:-1], -1)], -1), allowed

    def distribution(self, features: Tensor, allowed: Tensor) -> Distribution:
        if self.is_real:
            return Normal(self.actor(features)[..., 0], self.log_deviation.exp(), validate_args=False)
        if self.is_listed:  # most rows are padding
            logits = torch.zeros(allowed.shape).masked_scatter(allowed, self.actor(features[allowed]))
        else:
            logits = self.actor(features)
        return Categorical(logits=logits.masked_fill(~allowed, -1e9), validate_args=False)

    def value(self, features: Tensor, allowed: Tensor) -> Tensor:
        if self.is_listed:
            features = (features * allowed[..., None]).sum(-2) / allowed.sum(-1, keepdim=True)
        return self.critic(features)[..., 0]

    def within_bounds(self, controls: Tensor) -> np.ndarray:
        return (controls.clamp(-1, 1) if self.is_real else controls).numpy()

    @torch.no_grad()
    def controls(self, inputs: Inputs) -> np.ndarray:
        """Return the most probable controls [worlds, agents], which are used to score the policy."""
        return self.within_bounds(self.distribution(*self.read(inputs)).mode)


class Rollout(NamedTuple):
    """Collected experience. Each field is [stages, worlds, agents, ...]; the last three may have one team column."""

    features: Tensor
    allowed: Tensor
    controls: Tensor
    log_chances: Tensor
    rewards: Tensor
    terminated: Tensor
    truncated: Tensor


def advantages(
    rewards: Tensor, values: Tensor, terminated: Tensor, truncated: Tensor, discount: float, trace: float
) -> Tensor:
    """Return generalised advantage estimates [stages, ...]. `values` has one extra stage, for bootstrapping.

    A truncated episode's final state is not kept, so it bootstraps from the value of the state before it.
    """
    following = values[1:].where(~truncated, values[:-1]) * ~terminated
    estimates = rewards + discount * following - values[:-1]
    continues = ~(terminated | truncated)
    for stage in reversed(range(len(estimates) - 1)):
        estimates[stage] += discount * trace * continues[stage] * estimates[stage + 1]
    return estimates


class Learner:
    def __init__(self, worlds: Worlds, seed: int) -> None:
        torch.manual_seed(seed)
        self.worlds, self.rng = worlds, np.random.default_rng([seed, 1])  # a stream distinct from every episode's
        worlds.reset(self.rng.integers(2**31, size=worlds.trained_at_once).tolist())
        self.networks = ActorCritic(worlds.inputs())
        self.optimiser = torch.optim.Adam(self.networks.parameters(), LEARNING_RATE, eps=1e-5, fused=True)
        self.discount = min(worlds.discount, LARGEST_DISCOUNT)
        self.returns, self.return_moments = torch.zeros(()), Moments(1)
        self.steps = 0

    @torch.no_grad()
    def play(self, seconds: float) -> Rollout:
        worlds, networks, end = self.worlds, self.networks, time.perf_counter() + seconds
        max_stages, stages = max(STAGES_AN_UPDATE, STEPS_AN_UPDATE // worlds.trained_at_once), []
        while len(stages) < FEWEST_STAGES or (len(stages) < max_stages and time.perf_counter() < end):
            features, allowed = networks.read(worlds.inputs(), learns_scales=True)
            distribution = networks.distribution(features, allowed)
            controls = distribution.sample()
            outcome = worlds.step(worlds.actions_for(networks.within_bounds(controls)))
            if (ended := outcome.terminated | outcome.truncated).any():
                worlds.restart(ended, self.rng)
            rewards = torch.tensor(outcome.rewards, dtype=torch.float32)
            ends = torch.tensor(outcome.terminated)[:, None], torch.tensor(outcome.truncated)[:, None]
            stages.append(Rollout(features, allowed, controls, distribution.log_prob(controls), rewards, *ends))
        self.steps += len(stages) * worlds.trained_at_once
        return Rollout(*(torch.stack(field) for field in zip(*stages, strict=True)))

    def scaled_rewards(self, rollout: Rollout) -> Tensor:
        """Divide rewards by the standard deviation of discounted returns, so one learning rate suits every problem."""
        sums = []
        for rewards, ended in zip(rollout.rewards, rollout.terminated | rollout.truncated, strict=True):
            sums.append(self.discount * self.returns + rewards)
            self.returns = sums[-1] * ~ended
        self.return_moments.add(torch.stack(sums).reshape(-1, 1))
        return rollout.rewards / self.return_moments.deviation

    def update(self, rollout: Rollout, learning_rate: float) -> None:
        networks = self.networks
        with torch.no_grad():
            last = networks.value(*networks.read(self.worlds.inputs()))
            values = torch.cat([networks.value(rollout.features, rollout.allowed), last[None]])
        rewards = self.scaled_rewards(rollout)
        advantage = advantages(rewards, values, rollout.terminated, rollout.truncated, self.discount, GAE_LAMBDA)
        targets = advantage + values[:-1]
        advantage = (advantage - advantage.mean()) / (advantage.std() + 1e-8)
        fields = rollout.features, rollout.allowed, rollout.controls, rollout.log_chances, advantage, targets
        samples = [field.flatten(0, 2) for field in fields]

        self.optimiser.param_groups[0]["lr"] = learning_rate
        for _ in range(EPOCHS):
            for chosen in torch.randperm(len(samples[0])).chunk(MINIBATCHES):
                self.optimiser.zero_grad()
                self.loss(*(field[chosen] for field in samples)).backward()
                for network in (networks.actor, networks.critic):
                    nn.utils.clip_grad_norm_(network.parameters(), 0.5)
                self.optimiser.step()

    def loss(
        self, features: Tensor, allowed: Tensor, controls: Tensor, log_chances: Tensor, gains: Tensor, targets: Tensor
    ) -> Tensor:
        distribution = self.networks.distribution(features, allowed)
        ratios = (distribution.log_prob(controls) - log_chances).exp()
        surrogate = torch.minimum(ratios * gains, ratios.clamp(1 - CLIP, 1 + CLIP) * gains)
        value_errors = self.networks.value(features, allowed) - targets
        return (0.5 * value_errors**2 - surrogate - ENTROPY_BONUS * distribution.entropy()).mean()


def train(worlds: Worlds, seconds: float, seed: int) -> Learner:
    """Train for `seconds`, including the time to reset the worlds. The learning rate decays linearly to zero."""
    end = time.perf_counter() + seconds
    learner = Learner(worlds, seed)
    while (left := end - time.perf_counter()) > 0:
        rollout = learner.play(min(left, seconds / UPDATES))
        learner.update(rollout, LEARNING_RATE * left / seconds)
    return learner
