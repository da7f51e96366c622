"""Checkpoints: settings, weights and progress in one file that holds only data, never code."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from torch import Tensor

from approx_mapi.config.settings import Settings
from approx_mapi.config.sources import FILE_SETTINGS, overridden
from approx_mapi.contract.adapter import reader_of
from approx_mapi.contract.devices import moved
from approx_mapi.contract.problem import Problem, on_cpu
from approx_mapi.contract.simulator import Simulator
from approx_mapi.errors import MapiError, blaming, describe
from approx_mapi.features.remembering import with_memory
from approx_mapi.features.schema import FeatureSchema
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.legacy.runs import upgraded_checkpoint
from approx_mapi.runtime import noise
from approx_mapi.runtime.archive import read_archive, write_archive
from approx_mapi.simulation.placement import device_for
from approx_mapi.storage import catalog

_KIND = "checkpoint"
FORMAT = 4
"""The version of the file layout, the networks, the derived features and the built-in problems' features."""


@dataclass(frozen=True)
class Checkpoint:
    settings: Settings
    weights: dict[str, dict[str, Tensor]]
    progress: dict[str, Any]
    learner: dict[str, Any] | None = None
    """The learner's state, which resuming needs. Only last.ckpt has it."""
    schema: FeatureSchema | None = None
    state_schema: Any = None
    cost_offset: float = 0.0
    is_base: bool = False

    @classmethod
    def of(cls, policy: NetworkPolicy, progress: dict[str, Any], learner: dict[str, Any] | None = None) -> Self:
        described = policy.features.schema, reader_of(policy.problem).schema, policy.cost_offset, policy.is_base
        return cls(policy.settings, policy.weights(), progress, learner, *described)

    def write(self, path: Path) -> None:
        content = {
            "settings": self.settings.model_dump(mode="json"),
            "weights": moved(self.weights, "cpu"),
            "progress": self.progress,
            "learner": moved(self.learner, "cpu"),
            "reading": self.schema and self.schema.model_dump(mode="json"),
            "layout": self.state_schema,
            "rent": self.cost_offset,
            "is_base": self.is_base,
        }
        write_archive(path, _KIND, FORMAT, content)

    @classmethod
    def read(cls, path: Path) -> Self:
        content = read_archive(path, _KIND, FORMAT)
        with damage_in(path):
            content = upgraded_checkpoint(content)
            weights = {name: dict(content["weights"][name]) for name in ("policy", "value")}
            if not all(tensor.isfinite().all() for network in weights.values() for tensor in network.values()):
                raise ValueError("a weight is not finite")
            settings = Settings.parse(json.loads(json.dumps(content["settings"])))
            schema = content["reading"] and FeatureSchema.model_validate(content["reading"])
            described = schema, content["layout"], float(content["rent"]), bool(content["is_base"])
            return cls(settings, weights, dict(content["progress"]), content["learner"], *described)

    def policy(self, problem: Problem, settings: Settings) -> NetworkPolicy:
        """Return a policy with these weights for `problem`, which may differ from the instance they were trained on."""
        if settings.network.memory and not self.settings.network.memory:
            raise MapiError("network.memory: these networks were trained without one, so train new ones")
        device, problem = problem.device, reader_of(on_cpu(problem)).with_schema(self.state_schema)
        with noise.seeded("load"), blaming("reading the problem as the checkpoint did"):
            problem = with_memory(problem) if settings.network.memory else problem
            if self.schema:
                self.schema.require_fit(problem)
            policy = NetworkPolicy(problem, settings, self.schema and self.schema.moved_to(problem), self.cost_offset)
        policy.load_weights(self.weights)
        policy.is_base = self.is_base
        return policy._on(device)


@contextmanager
def damage_in(path: Path) -> Iterator[None]:
    """Report any error in unpacking a file's content as damage to `path`."""
    try:
        yield
    except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise MapiError(f"{path} is damaged: {error if isinstance(error, MapiError) else describe(error)}") from None


def load(
    path: str | Path,
    *,
    problem: Problem | Simulator | Mapping[str, Any] | None = None,
    trust: bool = False,
    device: str = "cpu",
) -> NetworkPolicy:
    """Load the policy in a checkpoint.

    `problem` is the problem to run it on, or changes to the saved problem's settings. A checkpoint of
    a user's own problem needs that problem passed in, or `trust=True` to import the code that it names.
    """
    changes = {"problem": problem} if isinstance(problem, Mapping) else {}
    given = None if isinstance(problem, Mapping) else problem
    return open_policy(Path(path), {**changes, "device": device}, given, trust)


def open_policy(
    path: Path, overrides: Mapping[str, Any], given: Problem | Simulator | None, trust: bool
) -> NetworkPolicy:
    """Load a checkpoint's policy with `overrides` applied, for the `given` problem or else the one that it names."""
    checkpoint = Checkpoint.read(path)
    saved = checkpoint.settings.problem
    if isinstance(saved.get(key := FILE_SETTINGS.get(str(saved.get("name")), "")), str):
        raise MapiError(f"{path} is damaged: it names a file of {key} where it should hold them")
    # The training run's hardware settings do not apply to this machine.
    local = {name: Settings.model_fields[name].default for name in ("device", "compile", "memory_mb")}
    settings = overridden(checkpoint.settings.model_copy(update=local), overrides)
    name = settings.problem.get("name")
    named_by_caller = "problem.name" in overrides or "name" in overrides.get("problem", {})
    if given is None and not (trust or named_by_caller or catalog.imports_nothing(settings.problem)):
        raise MapiError(
            f"{path} is for the problem {name!r}, and opening it would run that code. "
            "Pass the problem in (problem=... or --problem.name=...), or trust the file (trust=True or --trust)"
        )
    problem, settings = catalog.build(settings, given)
    if settings.problem != saved and given is not None:
        settings = settings.model_copy(update={"optimum": None})
    policy = checkpoint.policy(on_cpu(problem), settings)
    return policy._on(device_for(policy.problem, settings.device))
