"""The built-in problems."""

from approx_mapi.problems.foraging import Foraging
from approx_mapi.problems.repair import Repair
from approx_mapi.problems.spiders import Spiders

__all__ = ["Foraging", "Repair", "Spiders"]
