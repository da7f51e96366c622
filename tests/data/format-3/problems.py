"""Users' problems as they were written for the release that made the runs beside this file. Do not change them."""

import random
from dataclasses import dataclass, field
from typing import NamedTuple

import torch
from mpe2 import simple_speaker_listener_v4, simple_spread_v4

import approx_mapi


@dataclass
class Patient:
    need: str
    waited: int


@dataclass
class Doctor:
    busy: int
    last_need: str | None


@dataclass
class Ward:
    doctors: list[Doctor]
    waiting: list[Patient] = field(default_factory=list)


class Clinic(approx_mapi.Simulator):
    """A state of objects: two doctors each rest, or see a routine or an urgent patient."""

    control_counts, discount, workers = (3, 3), 0.6, 1

    def initial(self, rng):
        return Ward([Doctor(0, None), Doctor(0, None)], [Patient("routine", random.randrange(3))])

    def step(self, ward, controls, rng):
        for doctor, control in zip(ward.doctors, controls, strict=True):
            need = (None, "routine", "urgent")[control]
            patient = next((patient for patient in ward.waiting if patient.need == need), None)
            if patient and not doctor.busy:
                ward.waiting.remove(patient)
                doctor.busy, doctor.last_need = random.randint(1, 3), need
            doctor.busy = max(0, doctor.busy - 1)
        for patient in ward.waiting:
            patient.waited += 1
        cost = sum(5 if patient.need == "urgent" else 1 for patient in ward.waiting)
        ward.waiting += [Patient(need, 0) for need in ("routine", "urgent") if random.random() < 0.45]
        return ward, cost

    def base_policy(self, ward):
        return [1, int(len(ward.waiting) > 1)]


class Field(NamedTuple):
    pickers: torch.Tensor  # [batch, 2, 2]
    fruits: torch.Tensor  # [batch, 3, 2]
    ripe: torch.Tensor  # [batch, 3] bool


class Pickers(approx_mapi.Problem):
    """Derived features: nothing says that the fields are places on a grid."""

    control_counts, noise_size, discount = (5, 5), 3, 0.6
    moves = torch.tensor([[0, 0], [-1, 0], [1, 0], [0, -1], [0, 1]])

    def initial(self, batch):
        return Field(torch.randint(4, (batch, 2, 2)), torch.randint(4, (batch, 3, 2)), torch.rand(batch, 3) < 0.7)

    def step(self, state, controls, noise):
        pickers = (state.pickers + self.moves[controls]).clamp(0, 3)
        picked = (pickers[:, :, None] == state.fruits[:, None]).all(3).any(1)
        ripe = state.ripe & ~picked
        return Field(pickers, state.fruits, ripe | (noise < 0.2)), ripe.sum(1).float()

    def base_policy(self, state):
        return (state.pickers[..., 0] > state.fruits[:, :1, 0]).long()


class Wear(NamedTuple):
    wear: torch.Tensor  # [batch, 3]


class Filters(approx_mapi.Problem):
    """A long-run average: a filter costs its wear at each stage, and 4 to replace."""

    control_counts, noise_size, average = (2, 2, 2), 3, True

    def initial(self, batch):
        return Wear(torch.randint(6, (batch, 3)))

    def step(self, state, controls, noise):
        wear = (state.wear + (noise < 0.5)).clamp(max=5) * (1 - controls)
        return Wear(wear), (state.wear + 4.0 * controls).sum(1)

    def base_policy(self, state):
        return (state.wear >= 5).long()


class Callouts(Filters):
    """A shared cost: the fitter's visit costs 6, however many filters are replaced."""

    average, discount = False, 0.8

    def step(self, state, controls, noise):
        following, _ = super().step(state, controls, noise)
        return following, (state.wear + 1.0 * controls).sum(1) + 6 * controls.any(1)


def spread():
    return simple_spread_v4.parallel_env(N=2, max_cycles=6)


def speaker_listener():
    return simple_speaker_listener_v4.parallel_env(max_cycles=6)


PROBLEMS = {
    "gymnasium": lambda: approx_mapi.Environment("CartPole-v1"),
    "gymnasium-real": lambda: approx_mapi.Environment("Pendulum-v1"),
    "pettingzoo": lambda: approx_mapi.Environment(spread),
    "pettingzoo-unlike": lambda: approx_mapi.Environment(speaker_listener),
    "objects": Clinic,
    "derived": Pickers,
    "average": Filters,
    "shared-cost": Callouts,
}
