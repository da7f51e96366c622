"""Multi-robot repair."""

from approx_mapi.problems.repair.problem import Repair, RepairState

__all__ = ["Repair", "RepairState"]
