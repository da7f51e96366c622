"""Level-based foraging."""

from approx_mapi.problems.foraging.problem import Foraging, ForagingState

__all__ = ["Foraging", "ForagingState"]
