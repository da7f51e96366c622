"""Inspection and repair of a structure whose components crack, solved on its belief state.

The uncorrelated k-out-of-n system of Leroy, Morato, Pisane, Kolios and Ernst, "IMP-MARL", NeurIPS 2023.
"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import torch
from pydantic import Field
from torch import Tensor
from torch.nn.functional import embedding, embedding_bag

from approx_mapi.config.validation import Discount, Integer, Stages, TeamSize, check_fields
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.states import require
from approx_mapi.contract.things import Things
from approx_mapi.errors import MapiError
from approx_mapi.problems.structure.fatigue import STAGES, fatigue_tables, packed, unpacked
from approx_mapi.problems.structure.reliability import failure_chance

if TYPE_CHECKING:
    from matplotlib.axes import Axes

WAIT, INSPECT, REPAIR = range(3)
INSPECTION_COST, REPAIR_COST, FAILURE_COST = 1.0, 20.0, 10_000.0
CAMPAIGN_COST, CAMPAIGN_INSPECTION_COST = 5.0, 0.2
UNDETECTABLE = 1e-5
"""Detection probabilities below this count as zero."""


class StructureState(NamedTuple):
    beliefs: Tensor  # [batch, components, bins]: over crack sizes, of which the last is "failed"
    ages: Tensor  # [batch, components]
    detected: Tensor  # [batch, components]: in the last stage
    stage: Tensor  # [batch]


@dataclass(eq=False)
class Structure(Problem):
    """Each component's agent waits, inspects or repairs. The system works while at least `needed` components do.

    With `campaign`, any inspection or repair in a stage incurs a fixed cost, and inspections are cheap. The base policy
    inspects `inspected` components every `interval` stages. `tables` names an .npz file, or holds its arrays.
    """

    components: TeamSize = 5
    needed: TeamSize = 4
    campaign: bool = False
    interval: Stages = 10
    inspected: Annotated[Integer, Field(ge=0)] = 5
    tables: Path | dict[str, Any] | None = None
    discount: Discount = 0.95

    horizon = STAGES

    def __post_init__(self) -> None:
        check_fields(self)
        if self.needed > self.components:
            raise MapiError(f"problem.needed: must be at most the {self.components} components, got {self.needed}")
        self.tables = None if self.tables is None else packed(self.tables)
        cracks = fatigue_tables() if self.tables is None else unpacked(self.tables)
        transition, self.start, self.detection = (torch.tensor(table, dtype=torch.float32) for table in cracks)
        self.transition = transition.flatten(0, 1)
        """[ages * bins, bins]"""
        self.likelihoods = torch.stack([torch.ones_like(self.start), 1 - self.detection, self.detection])
        """[3, bins]: the likelihoods of no inspection, of an inspection that finds nothing, and of a detection."""
        self.control_counts, self.noise_size = (3,) * self.components, self.components

    def initial(self, batch: int) -> StructureState:
        ages = torch.zeros(batch, self.components, dtype=torch.long)
        beliefs = self.start.repeat(batch, self.components, 1)
        return StructureState(beliefs, ages, ages.bool(), torch.zeros(batch, dtype=torch.long))

    def step(self, state: StructureState, controls: Tensor, noise: Tensor) -> tuple[StructureState, Tensor]:
        inspects, repairs = controls == INSPECT, controls == REPAIR
        beliefs = self._aged(state).lerp_(self.start, repairs[..., None].to(self.start.dtype))
        cost = self._risk(state.beliefs[..., -1], beliefs[..., -1]) + REPAIR_COST * repairs.sum(1)
        cost += (CAMPAIGN_INSPECTION_COST if self.campaign else INSPECTION_COST) * inspects.sum(1)
        if self.campaign:
            cost += CAMPAIGN_COST * (controls != WAIT).any(1)

        unseen, seen = (beliefs @ self.likelihoods[1:].T).unbind(2)
        detected = inspects & (seen >= UNDETECTABLE) & (noise * (seen + unseen) < seen)
        evidence = seen.where(detected, unseen).where(inspects, 1)
        beliefs.mul_(embedding(inspects.long() + detected, self.likelihoods)).div_(evidence[..., None])
        return StructureState(beliefs, (state.ages + 1) * ~repairs, detected, state.stage + 1), cost

    def base_policy(self, state: StructureState) -> Tensor:
        """Repair what was detected; every `interval` stages, inspect the components likeliest to have failed."""
        inspects = ((state.stage > 0) & (state.stage % self.interval == 0) & (self.inspected > 0))[:, None]
        if 0 < self.inspected < self.components:
            failed = state.beliefs[..., -1]
            cutoff = failed.topk(self.inspected, sorted=False).values.amin(1, keepdim=True)
            above, tied = failed > cutoff, failed == cutoff  # ties go to the lower index
            places = self.inspected - above.long().sum(1, keepdim=True)
            inspects = inspects & (above | tied & (tied.long().cumsum(1) <= places))
        return torch.where(state.detected, REPAIR, INSPECT * inspects.long())

    def things(self, state: StructureState) -> dict[str, Things]:
        return {"components": Things(agents=True, belief=state.beliefs, age=state.ages, detected=state.detected)}

    def state_count(self) -> float:
        return math.inf

    def validate(self, state: StructureState) -> None:
        sums_to_one = (state.beliefs.sum(2) - 1).abs() < 1e-3
        require("beliefs", sums_to_one & (state.beliefs >= -1e-6).all(2), "has a belief that is not a distribution")
        require("ages", (state.ages >= 0) & (state.ages <= STAGES), f"has an age outside 0 to {STAGES}")
        require("stage", (state.stage >= 0) & (state.stage <= STAGES), f"is outside 0 to {STAGES}")

    def draw(self, state: StructureState, axes: "Axes") -> None:
        """Draw each component's belief as a column, with the largest cracks on top, and mark detected cracks."""
        bins, found = len(self.start), state.detected.nonzero()[:, 0].numpy()
        shades = state.beliefs.T.clamp(min=1e-6).log10().numpy()
        axes.imshow(shades, cmap="Reds", vmin=-6, vmax=0, origin="lower", aspect="auto", interpolation="nearest")
        axes.axhline(bins - 1.5, color="0.3", linewidth=0.8)
        if self.components <= 50:
            axes.vlines([left + 0.5 for left in range(self.components - 1)], -0.5, bins - 0.5, color="white")
        axes.plot(found, [1.03 * bins] * len(found), "v", color="tab:blue")
        axes.set_ylim(-0.5, 1.08 * bins)

    def _aged(self, state: StructureState) -> Tensor:
        """Multiply each belief by the transition matrix of its age, as a weighted sum of rows to avoid copying it."""
        bins, ages = len(self.start), state.ages.clamp(max=STAGES - 1).int()
        rows = ages.reshape(-1, 1) * bins + torch.arange(bins, dtype=torch.int32, device=self.device)
        weights = state.beliefs.reshape(-1, bins)
        return embedding_bag(rows, self.transition, mode="sum", per_sample_weights=weights).view(state.beliefs.shape)

    def _risk(self, before: Tensor, after: Tensor) -> Tensor:
        """Return the failure cost [batch], given failure probabilities [batch, components] before and after a stage."""
        old, new = failure_chance(torch.cat([before, after]), self.components - self.needed).view(2, len(before))
        # The cost is discontinuous where the probability falls, so a fall caused only by rounding must not count.
        fell = (new < old) & (after < before).any(1)
        return FAILURE_COST * new.where(fell, (new - old).clamp(min=0))
