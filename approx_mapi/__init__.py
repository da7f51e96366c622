"""Multiagent rollout and approximate policy iteration."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from approx_mapi.adapters.environments.environment import Environment
    from approx_mapi.adapters.simulators.batched import Batched
    from approx_mapi.adapters.transforms import FiniteHorizon, Unfolded
    from approx_mapi.analysis.conformance import check
    from approx_mapi.analysis.evaluation import evaluate
    from approx_mapi.analysis.explaining import explain
    from approx_mapi.analysis.exporting import export
    from approx_mapi.analysis.pictures import render
    from approx_mapi.contract.problem import Entities, Enumeration, Problem, Views
    from approx_mapi.contract.simulator import Simulator
    from approx_mapi.contract.things import Things
    from approx_mapi.errors import MapiError
    from approx_mapi.learning.dataset import Dataset
    from approx_mapi.rollout.online import Rollout
    from approx_mapi.storage.checkpoint import load
    from approx_mapi.training.run import resume, train

__all__ = [
    "Batched",
    "Dataset",
    "Entities",
    "Enumeration",
    "Environment",
    "FiniteHorizon",
    "MapiError",
    "Problem",
    "Rollout",
    "Simulator",
    "Things",
    "Unfolded",
    "Views",
    "check",
    "evaluate",
    "explain",
    "export",
    "load",
    "render",
    "resume",
    "train",
]

# Names are imported on first use, so that `approx-mapi --help` does not wait for torch.
_NAMES_BY_MODULE = {
    "analysis.conformance": ["check"],
    "contract.problem": ["Entities", "Enumeration", "Problem", "Views"],
    "contract.things": ["Things"],
    "rollout.online": ["Rollout"],
    "adapters.transforms": ["FiniteHorizon", "Unfolded"],
    "errors": ["MapiError"],
    "analysis.evaluation": ["evaluate"],
    "analysis.explaining": ["explain"],
    "analysis.exporting": ["export"],
    "storage.checkpoint": ["load"],
    "learning.dataset": ["Dataset"],
    "analysis.pictures": ["render"],
    "adapters.simulators.batched": ["Batched"],
    "adapters.environments.environment": ["Environment"],
    "contract.simulator": ["Simulator"],
    "training.run": ["resume", "train"],
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("approx-mapi")
    if name in ("exact", "problems", "gymnasium", "pettingzoo"):
        return import_module(f"{__name__}.{name}")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
