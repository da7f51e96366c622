"""Inspection and repair of a structure whose components crack."""

from approx_mapi.problems.structure.problem import Structure, StructureState

__all__ = ["Structure", "StructureState"]
