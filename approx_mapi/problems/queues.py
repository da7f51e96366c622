"""Scheduling in a multiclass queueing network, as in Dai and Gluzman, Stochastic Systems 12(1), 2022."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, NamedTuple

import torch
from pydantic import Field
from torch import Tensor

from approx_mapi.config.validation import Integer, Real, check_fields
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.states import require
from approx_mapi.errors import MapiError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Rates = Annotated[Sequence[Annotated[Real, Field(ge=0, le=1e12)]], Field(min_length=1, max_length=1024)]
LEAVES = -1


class QueuesState(NamedTuple):
    jobs: Tensor  # [batch, classes]


@dataclass(eq=False)
class Queues(Problem):
    """Each station serves one of its job classes. A stage is one event, and costs the number of jobs in the network.

    `following` gives the class that a served job becomes, or -1 if it leaves. `stations` lists each station's classes,
    the most urgent first. The defaults are the criss-cross network near full load.
    """

    arrivals: Rates = (0.9, 0.0, 0.9)
    services: Rates = (2.0, 1.0, 2.0)
    following: Sequence[Integer] = (1, LEAVES, LEAVES)
    stations: Sequence[Sequence[Integer]] = ((2, 0), (1,))

    average, noise_size = True, 1

    def __post_init__(self) -> None:
        check_fields(self)
        self._check_network()
        classes, widest = len(self.arrivals), max(map(len, self.stations))
        self.control_counts = tuple(map(len, self.stations))
        self.classes = torch.tensor([[*served, *[served[0]] * (widest - len(served))] for served in self.stations])
        """[stations, controls]: the class that each control serves."""
        self.exists = torch.arange(widest) < torch.tensor(self.control_counts)[:, None]
        rates = torch.tensor([*self.arrivals, *self.services], dtype=torch.float64)
        self.thresholds = (rates.cumsum(0) / rates.sum())[:-1]
        """The cumulative probabilities of the events: first an arrival of each class, then a service of each class."""
        places = {
            kind: (station, control)
            for station, served in enumerate(self.stations)
            for control, kind in enumerate(served)
        }
        self.station, self.control = torch.tensor(
            [(0, -1)] * classes + [places[kind] for kind in range(classes)]
        ).T.contiguous()
        """[events] each: an event happens only if this station picks this control. Arrivals need none and have -1."""
        ones = torch.eye(classes + 1, classes, dtype=torch.long)
        self.changes = torch.cat([ones[:classes], ones[list(self.following)] - ones[:classes]])
        """[events, classes]: how each event changes the job counts."""

    def initial(self, batch: int) -> QueuesState:
        return QueuesState(torch.zeros(batch, len(self.arrivals), dtype=torch.long))

    def step(self, state: QueuesState, controls: Tensor, noise: Tensor) -> tuple[QueuesState, Tensor]:
        event = torch.bucketize(noise.double().contiguous(), self.thresholds, right=True)
        needed, moved = self.control[event], state.jobs + self.changes.index_select(0, event[:, 0])
        happens = ((controls.gather(1, self.station[event]) == needed) | (needed < 0)) & (
            moved.amin(1, keepdim=True) >= 0
        )
        return QueuesState(moved.where(happens, state.jobs)), state.jobs.sum(1).float()

    def allowed(self, state: QueuesState) -> Tensor:
        waiting = (state.jobs[:, self.classes] > 0) & self.exists
        return torch.cat([waiting[..., :1] | ~waiting.any(2, keepdim=True), waiting[..., 1:]], 2)

    def base_policy(self, state: QueuesState) -> Tensor:
        """Serve the most urgent class that has a job."""
        return (state.jobs[:, self.classes] > 0).int().argmax(2)

    def state_count(self) -> float:
        return math.inf

    def validate(self, state: QueuesState) -> None:
        require("jobs", state.jobs >= 0, "has a negative count")

    def draw(self, state: QueuesState, axes: "Axes") -> None:
        """Draw a box for each station, a bar for each of its classes, and an arrow to where a served job goes."""
        order = [(station, kind) for station, served in enumerate(self.stations) for kind in served]
        places = {kind: column + 0.6 * station for column, (station, kind) in enumerate(order)}
        jobs, top = state.jobs.tolist(), 10 * (1 + int(state.jobs.max()) // 10)
        for served in self.stations:
            axes.axvspan(places[served[0]] - 0.55, places[served[-1]] + 0.55, 0.2, 1, color="0.93", zorder=0)
        for kind, place in places.items():
            axes.bar(place, jobs[kind], 0.7, color=f"C{kind}")
            axes.text(place, jobs[kind], str(jobs[kind]), ha="center", va="bottom")
            if (successor := self.following[kind]) != LEAVES:
                bend = 0.35 if places[successor] > place else -0.35
                arrow = {"arrowstyle": "->", "connectionstyle": f"arc3,rad={bend}", "color": f"C{kind}"}
                axes.annotate("", (places[successor], 0), (place, 0), arrowprops=arrow)
        axes.set(xlim=(-0.8, max(places.values()) + 0.8), ylim=(-0.275 * top, 1.1 * top))
        axes.set_aspect("auto")

    def _check_network(self) -> None:
        classes = len(self.arrivals)
        for name in ("services", "following"):
            if (count := len(getattr(self, name))) != classes:
                raise MapiError(f"problem.{name}: needs an entry for each of the {classes} classes, got {count}")
        if min(self.services) == 0:
            raise MapiError(f"problem.services: class {list(self.services).index(0)} would never be served")
        if not all(self.stations) or sorted(kind for kinds in self.stations for kind in kinds) != list(range(classes)):
            raise MapiError(
                f"problem.stations: must name each of the classes 0 to {classes - 1} once, and none be empty"
            )
        if not all(LEAVES <= successor < classes for successor in self.following):
            raise MapiError(f"problem.following: each entry is a class from 0 to {classes - 1}, or -1 for leaving")
        for first in range(classes):
            kind = first
            for _ in range(classes):
                kind = kind if kind == LEAVES else self.following[kind]
            if kind != LEAVES:
                raise MapiError(f"problem.following: a job of class {first} would never leave")
