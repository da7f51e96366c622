"""Distributed asynchronous policy iteration on a partition of the states (Bertsekas and Yu, 2010).

Each part stores three things for its own states: a policy, the values V from its last improvement, and the values J
from its last update of either kind. It sends min(J, V) to the other parts. This cap makes every update order converge:
without it, evaluations of a poor policy can keep undoing the improvements.
"""

from collections.abc import Iterable, Sequence
from numbers import Integral
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from approx_mapi.contract.states import checked_field
from approx_mapi.errors import MapiError, unknown
from approx_mapi.exact.model import Groups, Model
from approx_mapi.exact.solvers import Solution, settle, turns

_IMPROVEMENTS = ("standard", "agent_by_agent")
_UPDATES = ("evaluate", "improve")
_IMPROVEMENT_PROBABILITY = 0.2
"""The probability that an update in the random schedule is an improvement."""
_UPDATES_PER_PART = 10
"""The mean number of updates of each part in one iteration of the random schedule."""


def asynchronous_pi(
    model: Model,
    policy: Any = None,
    values: Any = None,
    *,
    parts: Any = 4,
    improvement: Literal["standard", "agent_by_agent"] = "standard",
    order: Sequence[int] | None = None,
    groups: Groups | None = None,
    schedule: Iterable[tuple[int, str]] | None = None,
    delay: int = 3,
    seed: int = 0,
    tolerance: float = 1e-9,
    limit: int = 100_000,
) -> Solution:
    """Run policy iteration that evaluates and improves parts of the state space in any order, from stale values.

    values: the initial values; by default the cost of `policy`.
    parts: a number of equal ranges of states, or each state's part [states], numbered from 0.
    improvement: over all joint controls, or agent by agent. Passing `order` or `groups` also selects agent by agent.
    schedule: the pairs (part, "evaluate" or "improve") that make up one iteration; random by default.
    delay: each part sees the other parts' values with a random delay of up to this many updates.
    """
    if improvement not in _IMPROVEMENTS:
        raise unknown("improvement", improvement, _IMPROVEMENTS)
    for name, number in (("delay", delay), ("seed", seed)):
        if not isinstance(number, Integral) or number < 0:
            raise MapiError(f"{name}: must be a whole number from 0, got {number!r}")
    groups = turns(order, groups) or (model.everyone if improvement == "standard" else None)
    owners, random = _owners(model, parts), np.random.default_rng(seed)
    members = [(owners == part).nonzero()[:, 0] for part in range(int(owners.max()) + 1)]
    fixed = None if schedule is None else _checked_schedule(schedule, len(members))
    controls = model.first_policy(policy).clone()
    caps = model.cost_of(controls) if values is None else model.first_values(values)
    news = _News(caps, owners, delay, random)

    def iterate(policy: Tensor, _: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        controls = policy.clone()
        for part, update in fixed or _random_schedule(len(members), random):
            states, known = members[part], news.known_to(part)
            if update == "improve":
                controls[states], caps[states] = model.improve(known, controls[states], groups, states=states)
                news.tell(states, caps[states])
            else:
                news.tell(states, model.q_factors(known)(states, controls[states]).minimum(caps[states]))
        # Convergence can only be detected by checking all parts together.
        improved, updated = model.improve(news.latest, controls, groups)
        return controls, news.latest, updated.where((improved == controls).all(1), torch.inf)

    return settle(model, iterate, controls, news.latest, tolerance, limit)


class _News:
    """The recently published values, and the latest update that each part has seen from every other part."""

    def __init__(self, values: Tensor, owners: Tensor, delay: int, random: np.random.Generator) -> None:
        self.owners, self.delay, self.random = owners, delay, random
        self.now, self.latest, self.recent = 0, values.clone(), values.repeat(delay + 1, 1)
        self.heard = np.zeros((int(owners.max()) + 1,) * 2, dtype=np.int64)

    def known_to(self, part: int) -> Tensor:
        """Return values [states] as `part` sees them: its own are current, the others' stale but never rolled back."""
        heard = self.heard[part]
        np.maximum(heard, self.now - self.random.integers(self.delay + 1, size=len(heard)), out=heard)
        heard[part] = self.now
        return self.recent.gather(0, torch.from_numpy(heard % len(self.recent))[self.owners][None])[0]

    def tell(self, states: Tensor, values: Tensor) -> None:
        self.now, self.latest = self.now + 1, self.latest.index_copy(0, states, values)
        self.recent[self.now % len(self.recent)] = self.latest


def _owners(model: Model, parts: Any) -> Tensor:
    """Return the part [states] that each state belongs to."""
    if isinstance(parts, Integral):
        if int(parts) < 1:
            raise MapiError(f"parts: must be at least 1, got {parts}")
        return torch.arange(len(model)) * min(int(parts), len(model)) // len(model)
    owners = checked_field("parts", parts, torch.zeros(1, dtype=torch.long))
    if len(owners) != len(model) or not torch.equal(owners.unique(), torch.arange(len(owners.unique()))):
        raise MapiError(f"parts: give each of the {len(model)} states a part, numbered from 0 without gaps")
    return owners


def _checked_schedule(schedule: Iterable[tuple[int, str]], parts: int) -> list[tuple[int, str]]:
    updates = list(schedule)
    for entry in updates:
        if not (isinstance(entry, Sequence) and len(entry) == 2 and entry[0] in range(parts) and entry[1] in _UPDATES):
            raise MapiError(f"schedule: expected (a part from 0 to {parts - 1}, 'evaluate' or 'improve'), got {entry}")
    if unimproved := set(range(parts)) - {part for part, update in updates if update == "improve"}:
        raise MapiError(f"schedule: must improve every part, but never improves part {min(unimproved)}")
    return updates


def _random_schedule(parts: int, random: np.random.Generator) -> list[tuple[int, str]]:
    chosen = random.integers(parts, size=_UPDATES_PER_PART * parts).tolist()
    return [(part, "improve" if random.random() < _IMPROVEMENT_PROBABILITY else "evaluate") for part in chosen]
