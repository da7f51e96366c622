"""Export a policy as a program that runs without this package."""

import io
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from inspect import isfunction
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from approx_mapi.adapters.environments.observed import ObservedProblem
from approx_mapi.adapters.environments.program import ObservationsOfOne, ObservationsToActions
from approx_mapi.adapters.simulators.batched import Batched
from approx_mapi.adapters.simulators.program import AnswersToControls
from approx_mapi.analysis.embedded import embedded_tables
from approx_mapi.config.files import write_atomically
from approx_mapi.config.notices import notify
from approx_mapi.contract.adapter import traits_of
from approx_mapi.errors import MapiError, blaming, unknown
from approx_mapi.features.remembering import Remembering
from approx_mapi.learning.policy import NetworkPolicy
from approx_mapi.runtime import noise
from approx_mapi.runtime.hardware import CPU
from approx_mapi.simulation.episodes import start_states


class _Program(nn.Module):
    def __init__(self, policy: NetworkPolicy, function: Callable[..., Any]) -> None:
        super().__init__()
        self.network, self.function = policy.policy_network, function

    def forward(self, *inputs: Tensor) -> Any:
        return self.function(*inputs)


class _StatesToControls:
    def __init__(self, policy: NetworkPolicy) -> None:
        with noise.seeded("export"):
            self.policy, self.state = policy, start_states(policy.problem, 7)
        # Integer inputs are int64, as tensors made from Python lists are, so callers need not know the state's dtypes.
        self.examples = {
            name: (field if field.is_floating_point() or field.dtype == torch.bool else field.long())
            .contiguous()
            .clone()
            for name, field in self.state._asdict().items()
        }
        names = ("controls" + "_" * count for count in range(len(self.examples) + 1))
        self.outputs = [next(name for name in names if name not in self.examples)]

    def __call__(self, *fields: Tensor) -> Tensor:
        return self.policy(
            type(self.state)(*(field.to(like.dtype) for field, like in zip(fields, self.state, strict=True)))
        )


def export(policy: NetworkPolicy, path: str | Path, *, per_agent: bool = False) -> dict[str, str]:
    """Write `policy` as a `torch.export` program (.pt2) or as ONNX (.onnx), for any batch size.

    The program takes the fields of the state, in order, and returns controls [batch, agents]. For a `Simulator` it
    takes the values that the network reads from the state. For an `Environment` it takes the parts of the observation
    and returns the parts of the action; with `per_agent`, for a single one of its homogeneous agents.

    Return the inputs' names, each with its type and shape. The problem's tables that the program embeds are listed on
    stderr.
    """
    path = Path(path)
    if path.suffix not in (".pt2", ".onnx"):
        raise unknown("export format", path.suffix, [".pt2", ".onnx"])
    policy = policy._on(CPU)  # the program must run on a machine without a GPU
    function = _function(policy, per_agent)
    inputs = tuple(function.examples.values())
    shapes = tuple(dict.fromkeys(_axes(function, name), torch.export.Dim.DYNAMIC) for name in function.examples)
    with (
        blaming("exporting the problem's features and base policy"),
        warnings.catch_warnings(action="ignore"),
        torch.no_grad(),
    ):
        with _symbolic_len(policy.problem):
            program = torch.export.export(_Program(policy, function).eval(), inputs, dynamic_shapes=(shapes,))
        _make_portable(program)
        write_atomically(
            path, _onnx(program, function.examples, function.outputs) if path.suffix == ".onnx" else _pt2(program)
        )
    constants = [constant for constant in program.constants.values() if isinstance(constant, Tensor)]
    if isinstance(function, _StatesToControls) and (tables := embedded_tables(policy.problem, constants)):
        notify(f"{path.name} holds these tables of the problem, so export again if they change: {', '.join(tables)}")
    return {name: _described(function, name) for name in function.examples}


def _function(policy: NetworkPolicy, per_agent: bool) -> Any:
    """Return the callable to trace for `policy`. It also has example inputs and output names."""
    problem = policy.problem
    is_simulator = isinstance(problem.inner if isinstance(problem, Remembering) else problem, Batched)
    is_environment = isinstance(problem, ObservedProblem)
    if per_agent and not (is_environment and policy.settings.network.heads == "independent"):
        raise MapiError("per_agent: is for an Environment's policy with independent heads")
    if policy.is_base and (is_simulator or is_environment):
        raise MapiError("training found nothing better than the base policy, so there is no network to export")
    if isinstance(problem, ObservedProblem):
        team = ObservationsToActions(problem, policy)
        return ObservationsOfOne(team) if per_agent else team
    if is_simulator:
        return AnswersToControls(policy)
    if traits_of(problem).library != "torch":
        raise MapiError(
            "only an Environment, a Simulator or a problem written in torch can be exported; "
            "for this one, deploy approx_mapi.load(...).decide"
        )
    if isinstance(problem, Remembering):
        raise MapiError(
            "only an Environment's or a Simulator's memory can be exported; deploy approx_mapi.load(...).decide"
        )
    return _StatesToControls(policy)


def _axes(function: Any, name: str) -> dict[int, str]:
    """Return the dynamic axes of an input, with their names."""
    return {0: "batch"} | (function.inputs[name].axes if isinstance(function, AnswersToControls) else {})


def _described(function: Any, name: str) -> str:
    example, axes = function.examples[name], _axes(function, name)
    shape = ", ".join(axes.get(axis, str(size)) for axis, size in enumerate(example.shape))
    meaning = function.inputs[name].meaning if isinstance(function, AnswersToControls) else ""
    return f"{str(example.dtype).removeprefix('torch.')} [{shape}]" + f": {meaning}" * bool(meaning)


@contextmanager
def _symbolic_len(problem: Any) -> Iterator[None]:
    """Make `len(tensor)` mean `tensor.shape[0]` in the problem's modules, as `len` would freeze the batch size."""
    kinds = [*type(problem).__mro__, *type(getattr(problem, "inner", problem)).__mro__]
    methods = (
        member for kind in kinds if kind.__module__ != "abc" for member in vars(kind).values() if isfunction(member)
    )
    scopes = {id(method.__globals__): method.__globals__ for method in methods if "len" not in method.__globals__}
    for scope in scopes.values():
        scope["len"] = lambda sized: sized.shape[0] if isinstance(sized, Tensor) else len(sized)
    try:
        yield
    finally:
        for scope in scopes.values():
            del scope["len"]


def _make_portable(program: torch.export.ExportedProgram) -> None:
    """Drop the checks that pin integer widths, and the stack traces that hold this machine's paths."""
    pin = getattr(torch.ops.aten, "_assert_tensor_metadata", None)  # private; a torch that lacks it adds no such checks
    for node in list(program.graph.nodes):
        node.meta.pop("stack_trace", None)
        if pin is not None and node.target is pin.default:
            program.graph.erase_node(node)
    program.graph_module.recompile()


def _pt2(program: torch.export.ExportedProgram) -> bytes:
    buffer = io.BytesIO()
    torch.export.save(program, buffer)
    return buffer.getvalue()


def _onnx(program: torch.export.ExportedProgram, inputs: Iterable[str], outputs: Iterable[str]) -> bytes:
    try:
        import onnxscript  # noqa: F401
    except ImportError:
        raise MapiError("ONNX export needs the extra: pip install 'approx-mapi[onnx]'") from None
    converted = torch.onnx.export(program, input_names=list(inputs), output_names=list(outputs), verbose=False)
    assert converted is not None
    return converted.model_proto.SerializeToString()
