"""Multiagent rollout and approximate policy iteration."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from approx_mapi.conformance import check
    from approx_mapi.core.problem import Entities, Enumeration, Problem, Views
    from approx_mapi.core.rollout import Rollout
    from approx_mapi.core.transforms import FiniteHorizon, Unfolded
    from approx_mapi.errors import MapiError
    from approx_mapi.evaluation import evaluate
    from approx_mapi.exporting import export
    from approx_mapi.learning.checkpoint import load
    from approx_mapi.learning.dataset import Dataset
    from approx_mapi.pictures import render
    from approx_mapi.problems.unbatched import Batched, Simulator
    from approx_mapi.training.run import resume, train

__all__ = [
    "Batched",
    "Dataset",
    "Entities",
    "Enumeration",
    "FiniteHorizon",
    "MapiError",
    "Problem",
    "Rollout",
    "Simulator",
    "Unfolded",
    "Views",
    "check",
    "evaluate",
    "export",
    "load",
    "render",
    "resume",
    "train",
]

# Names are imported on first use, so that `approx-mapi --help` does not wait for torch.
_HOMES = {
    "conformance": ["check"],
    "core.problem": ["Entities", "Enumeration", "Problem", "Views"],
    "core.rollout": ["Rollout"],
    "core.transforms": ["FiniteHorizon", "Unfolded"],
    "errors": ["MapiError"],
    "evaluation": ["evaluate"],
    "exporting": ["export"],
    "learning.checkpoint": ["load"],
    "learning.dataset": ["Dataset"],
    "pictures": ["render"],
    "problems.unbatched": ["Batched", "Simulator"],
    "training.run": ["resume", "train"],
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("approx-mapi")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
