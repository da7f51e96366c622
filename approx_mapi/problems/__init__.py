"""The built-in problems."""

from approx_mapi.contract.problem import Problem
from approx_mapi.problems.foraging import Foraging
from approx_mapi.problems.queues import Queues
from approx_mapi.problems.repair import Repair
from approx_mapi.problems.spiders import Spiders
from approx_mapi.problems.structure import Structure

__all__ = ["Foraging", "Queues", "Repair", "Spiders", "Structure"]

BUILT_IN: dict[str, type[Problem]] = {
    "spiders": Spiders,
    "foraging": Foraging,
    "repair": Repair,
    "structure": Structure,
    "queues": Queues,
}
"""The built-in problem classes, keyed by their `problem.name`."""
