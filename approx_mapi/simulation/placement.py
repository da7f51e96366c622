"""The device on which a problem runs."""

import warnings

import torch

from approx_mapi.contract.adapter import traits_of
from approx_mapi.contract.checks import check_briefly
from approx_mapi.contract.problem import Problem, on_cpu
from approx_mapi.errors import MapiError, blaming
from approx_mapi.runtime import noise
from approx_mapi.runtime.hardware import CPU, resolve_device
from approx_mapi.simulation.episodes import start_states

_SMALL_STATE = 128
"""Numbers."""


def device_for(problem: Problem, name: str) -> torch.device:
    """The device that the setting `name` stands for, once the problem has played a stage there.

    `auto` is the GPU only for a problem whose own methods run on it. Any other would wait for a copy at each call.
    """
    if name == "auto" and not (
        traits_of(problem).runs_on_gpu and torch.cuda.is_available() and not _is_launch_bound(problem)
    ):
        return CPU
    device = resolve_device("cuda" if name == "auto" else name)
    if device.type == "cpu" or not (fault := _fault_on(device, problem)):
        return device
    complaint = f"the problem works on the CPU, but on {device} {fault}. Make its tensors with device=self.device"
    if name != "auto":
        raise MapiError(f"device: {complaint}")
    warnings.warn(f"running on the CPU: {complaint}", stacklevel=2)
    return CPU


def _is_launch_bound(problem: Problem) -> bool:
    """A long-run average takes thousands of stages in a row. On small states, each is less work than its launch."""
    if not problem.average:
        return False
    check_briefly(problem := on_cpu(problem))
    return sum(field.numel() for field in problem.example()) <= _SMALL_STATE


def _fault_on(device: torch.device, problem: Problem) -> MapiError | None:
    """The CPU goes first: on a GPU, an index out of range ends every later use of it in this process."""
    _try_methods(on_cpu(problem))
    try:
        with blaming("moving it"):
            moved = problem.to(device)
        _try_methods(moved)
    except MapiError as fault:
        return fault
    return None


@torch.no_grad()
def _try_methods(problem: Problem) -> None:
    check_briefly(problem)
    with noise.seeded("placement"):
        state = start_states(problem, 2)
        for method in filter(problem.defines, ("things", "features", "value_features")):
            with blaming(method):
                getattr(problem, method)(state)
