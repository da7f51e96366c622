"""Distributed asynchronous policy iteration on a partition of the states (Bertsekas and Yu, 2010).

Each part keeps, for its own states, a policy, the values V of its last improvement and the values J of its
last update of either kind. It tells the others min(J, V). That cap is what makes any order safe: without it,
evaluations of a poor policy can undo the improvements for ever.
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

_IMPROVEMENTS, _UPDATES = ("standard", "agent_by_agent"), ("evaluate", "improve")
_SHARE_OF_IMPROVEMENTS, _UPDATES_PER_PART = 0.2, 10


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
    """Policy iteration in which parts of the states are evaluated and improved in any order, from stale values.

    values: where to start; by default the cost of `policy`.
    parts: a number of equal ranges of states, or each state's part [states], numbered from 0.
    improvement: over all joint controls, or agent by agent. `order` or `groups` asks for the second too.
    schedule: pairs (part, "evaluate" or "improve") that make one iteration; by default they are random.
    delay: a part sees each other one as it was up to this many updates ago, at random.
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
        # Only a look at all parts together can tell that they are done.
        improved, updated = model.improve(news.latest, controls, groups)
        return controls, news.latest, updated.where((improved == controls).all(1), torch.inf)

    return settle(model, iterate, controls, news.latest, tolerance, limit)


class _News:
    """The values that the parts have told each other, and how far each has heard from each."""

    def __init__(self, values: Tensor, owners: Tensor, delay: int, random: np.random.Generator) -> None:
        self.owners, self.delay, self.random = owners, delay, random
        self.now, self.latest, self.recent = 0, values.clone(), values.repeat(delay + 1, 1)
        self.heard = np.zeros((int(owners.max()) + 1,) * 2, dtype=np.int64)

    def known_to(self, part: int) -> Tensor:
        """Values [states]: the part's own as they are, and the others' stale. What it has heard, it keeps."""
        heard = self.heard[part]
        np.maximum(heard, self.now - self.random.integers(self.delay + 1, size=len(heard)), out=heard)
        heard[part] = self.now
        return self.recent.gather(0, torch.from_numpy(heard % len(self.recent))[self.owners][None])[0]

    def tell(self, states: Tensor, values: Tensor) -> None:
        self.now, self.latest = self.now + 1, self.latest.index_copy(0, states, values)
        self.recent[self.now % len(self.recent)] = self.latest


def _owners(model: Model, parts: Any) -> Tensor:
    """Each state's part [states]."""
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
    if idle := set(range(parts)) - {part for part, update in updates if update == "improve"}:
        raise MapiError(f"schedule: must improve every part, but never improves part {min(idle)}")
    return updates


def _random_schedule(parts: int, random: np.random.Generator) -> list[tuple[int, str]]:
    chosen = random.integers(parts, size=_UPDATES_PER_PART * parts).tolist()
    return [(part, "improve" if random.random() < _SHARE_OF_IMPROVEMENTS else "evaluate") for part in chosen]
