"""A structure that cracks."""

from approx_mapi.problems.structure.problem import Structure, StructureState

__all__ = ["Structure", "StructureState"]
