"""Users' problems, one for each way in, as they were written for the release that made the runs beside this file."""

import collections
import datetime
import random
from dataclasses import dataclass, field
from typing import NamedTuple

import gymnasium
import numpy as np
import torch
from gymnasium import spaces
from mpe2 import simple_spread_v4

import approx_mapi
from approx_mapi import Things
from approx_mapi.gymnasium import GymSimulator
from approx_mapi.pettingzoo import EnvSimulator


class Harbour(NamedTuple):
    boat_x: torch.Tensor
    boat_y: torch.Tensor
    buoys: torch.Tensor
    tide: torch.Tensor


class Boats(approx_mapi.Problem):
    control_counts, noise_size, discount = (4, 4), 1, 0.6

    def initial(self, batch):
        x, y = torch.randint(5, (2, batch, 2))
        return Harbour(x, y, torch.randint(5, (batch, 3, 2)), torch.rand(batch))

    def step(self, state, controls, noise):
        x = (state.boat_x + (controls == 0).long() - (controls == 1).long()).clamp(0, 4)
        y = (state.boat_y + (controls == 2).long() - (controls == 3).long()).clamp(0, 4)
        met = (torch.stack([x, y], 2)[:, :, None] == state.buoys[:, None]).all(3).any(1)
        cost = (state.buoys[..., 0] >= 0).sum(1) * state.tide
        return Harbour(x, y, state.buoys.masked_fill(met[..., None], -1), noise[:, 0]), cost

    def base_policy(self, state):
        return (state.tide[:, None] * 4).long().expand(-1, 2)


@dataclass
class Parcel:
    town: str
    due: datetime.datetime
    weight: float


@dataclass
class Van:
    parcel: Parcel | None = None
    line: collections.deque = field(default_factory=collections.deque)
    at: tuple = (0, 0)


class Depot(approx_mapi.Simulator):
    control_counts, horizon, workers = (2, 2), 6, 1

    def parcel(self, now):
        due = now + datetime.timedelta(minutes=random.randrange(90))
        return Parcel(f"town {random.randrange(20)}", due, random.random())

    def initial(self, rng):
        now = datetime.datetime(2030, 5, 1, random.randrange(24), tzinfo=datetime.UTC)
        state = {"now": now, "day": datetime.date(2030, 5, random.randint(1, 9)), "vans": [Van(), Van()], "turn": 0}
        state["ticket"] = "none"
        return state | {
            "yard": [self.parcel(now)],
            "mode": "dry",
            "limit": np.inf,
            "seen": set(),
            "stock": {1: 2, 2: 0},
        }

    def step(self, state, controls, rng):
        for van, control in zip(state["vans"], controls, strict=True):
            van.parcel = van.line.popleft() if van.line and not control else None
            van.at = (van.at[0] + control, random.randrange(3))
            if control and state["yard"]:
                van.line.append(state["yard"].pop(0))
        state["now"] += datetime.timedelta(minutes=20)
        state["yard"] += [self.parcel(state["now"]) for _ in range(random.randrange(3))]
        state["seen"].add(random.randrange(5))
        state["stock"][2] += controls[0]
        state |= {"mode": random.choice(["dry", "wet", None]), "limit": random.choice([np.inf, random.random()])}
        state |= {"turn": state["turn"] + 1, "ticket": f"t{random.randrange(10**6)}"}
        return state, sum(it.weight for it in state["yard"]) + sum(len(it.line) for it in state["vans"])

    def base_policy(self, state):
        return [int(not it.line) for it in state["vans"]]


class DescribedDepot(Depot):
    def things(self, state):
        vans, yard = state["vans"], state["yard"]
        return {
            "vans": Things(at=[it.at for it in vans], agents=True, parcel=[it.parcel for it in vans]),
            "yard": Things(weight=[it.weight for it in yard], town=[it.town for it in yard]),
            "team": Things(now=state["now"], mode=state["mode"]),
        }


class Tills(approx_mapi.Simulator):
    """Its list arrived as an array."""

    control_counts, discount, workers = (3,), 0.6, 1

    def initial(self, rng):
        return [random.randrange(4) for _ in range(3)]

    def step(self, state, controls, rng):
        state[controls[0]] = 0
        return state + (rng.random(3) < 0.5), state.sum()

    def base_policy(self, state):
        return [0]


class Track(gymnasium.Env):
    """It keeps no observation, so the networks see its variables."""

    action_space, observation_space = spaces.Discrete(2), spaces.Box(-9, 9, (1,), np.float32)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place, self.wind = 0, self.np_random.random()
        return np.float32([self.wind / 2]), {}

    def step(self, action):
        self.place += 2 * int(action) - 1
        return np.float32([self.place + self.wind / 2]), self.wind * self.place, False, abs(self.place) > 2, {}


def spread():
    return simple_spread_v4.parallel_env(N=2, max_cycles=6)


def save(env):
    world = env.unwrapped.world
    parts = [it.state.p_pos for it in world.entities] + [it.state.p_vel for it in world.agents]
    return np.concatenate([*parts, [env.unwrapped.steps]])


def restore(env, numbers):
    world, pairs = env.unwrapped.world, iter(numbers[:-1].reshape(-1, 2))
    for entity in world.entities:
        entity.state.p_pos = next(pairs)
    for agent in world.agents:
        agent.state.p_vel = next(pairs)
    env.unwrapped.steps = int(numbers[-1])


PROBLEMS = {
    "boats": Boats,
    "depot": Depot,
    "described": DescribedDepot,
    "tills": Tills,
    "cartpole": lambda: GymSimulator("CartPole-v1", 0.6, workers=1),
    "taxi": lambda: GymSimulator("Taxi-v4", 0.6, workers=1),
    "track": lambda: GymSimulator(Track, 0.6, workers=1),
    "spread": lambda: EnvSimulator(spread, workers=1),
    "restored": lambda: EnvSimulator(spread, save, restore, horizon=6, workers=1),
}


def states(name):
    """Four states as the user's own code holds them, after 0 to 3 stages."""
    found = []
    for stages in range(4):
        random.seed(stages)
        if name == "boats":
            found.append({"boat_x": [stages, 1], "boat_y": [2, 4], "buoys": [[0, 3], [-1, -1], [4, 1]], "tide": 0.3})
        elif name == "tills":
            found.append([stages, 2, 1])
        elif name in ("depot", "described"):
            found.append(Depot().initial(None))
            for stage in range(stages):
                Depot().step(found[-1], [1, stage % 2], None)
        else:
            found.append(env := PROBLEMS[name]().make_env())
            env.reset(seed=stages)
            for stage in range(stages):
                env.step(dict.fromkeys(env.agents, 1 + stage) if hasattr(env, "agents") else stage % 2)
    return found


def outputs(name, policy):
    """What a policy makes of those states."""
    known = states(name)
    if name == "boats":
        batch = policy.problem.state_from(**{key: [it[key] for it in known] for key in known[0]})
    else:
        batch = policy.problem.state_from(values=known, stage=[0, 1, 2, 3])
    return {
        "controls": [policy.decide(it, stage=stage) for stage, it in enumerate(known)],
        "scores": policy.policy_network.scores(policy.policy_inputs(batch)).tolist(),
        "values": policy.value(batch).tolist(),
    }
