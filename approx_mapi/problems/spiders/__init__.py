"""Spiders and flies."""

from approx_mapi.problems.spiders import model as model  # importing it registers the exact model
from approx_mapi.problems.spiders.problem import Spiders, SpidersState

__all__ = ["Spiders", "SpidersState"]
