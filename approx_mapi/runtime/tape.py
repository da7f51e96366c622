"""Record tensor code once for inputs of a fixed shape, and replay it in place, like a CUDA graph on the CPU.

On a single small state, Python overhead costs far more than the operations themselves. A replay skips that overhead,
the creation of views and constants, and every operation that the result does not depend on.
"""

from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_IS_RECORDING = ContextVar("is_recording", default=False)
_MAX_BYTES = 2**22
"""The limit on a tape's intermediate results, all of which it keeps. Above it, arithmetic outweighs the overhead."""
_SHAPE_QUERIES = {"__get__", "__len__", "dim", "numel", "size", "stride", "is_contiguous", "is_floating_point"}
_SHAPED_BY_VALUES = {"nonzero", "unique", "masked_select", "bincount", "repeat_interleave"}
_CASTS = {"to", "float", "double", "long", "int", "bool", "contiguous", "clone"}
_UFUNCS: dict[tuple[str, ...], Any] = {
    ("add",): np.add,
    ("sub",): np.subtract,
    ("mul",): np.multiply,
    ("div",): np.divide,
    ("abs",): np.abs,
    ("neg",): np.negative,
    ("relu",): partial(np.maximum, 0),
    ("clamp", "min"): np.maximum,
    ("clamp", "max"): np.minimum,
}
"""NumPy equivalents, keyed by the name of the torch function and its keywords."""
_LOGIC = {"invert": np.invert, "and": np.bitwise_and, "or": np.bitwise_or}


class Unrecordable(Exception):
    """The code cannot be replayed, for example because it reads its tensors' values or they are too large."""


def is_traced() -> bool:
    """Return whether the running code is being compiled or recorded, and so must not branch on tensor values."""
    return torch.compiler.is_compiling() or _IS_RECORDING.get()


class _Call(NamedTuple):
    """One recorded operation. `reads` and `writes` are storage addresses."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    keywords: dict[str, Any]
    result: Tensor
    is_in_place: bool
    reads: set[int]
    writes: int


class _Recorder(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.calls: list[_Call] = []
        self.bytes = 0

    def __torch_function__(self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = function.__name__, kwargs or {}
        operands = list(_tensors((args, tuple(kwargs.values()))))
        versions = [_version(operand) for operand in operands]
        result = function(*args, **kwargs)
        changed = [operand for operand, version in zip(operands, versions, strict=True) if _version(operand) != version]
        reads = set(map(_address, operands))
        made = [tensor for tensor in _tensors(result) if tensor.numel() and _address(tensor) not in reads]
        self.bytes += sum(tensor.nbytes for tensor in made)
        is_masked = name in ("__getitem__", "__setitem__") and any(
            index.dtype == torch.bool for index in _tensors(args[1])
        )
        reads_values = operands and name not in _SHAPE_QUERIES and not (changed or any(True for _ in _tensors(result)))
        is_unsupported = made and (made[0] is not result or result.dtype == torch.bfloat16)
        if reads_values or is_masked or is_unsupported or name in _SHAPED_BY_VALUES or self.bytes > _MAX_BYTES:
            raise Unrecordable(name)
        for target in changed[:1] or made:
            self.calls.append(_Call(function, args, kwargs, target, bool(changed), reads, _address(target)))
        return result


class Tape:
    """A recording of `function`, which gets named `arrays` as tensors. It must be deterministic and run on the CPU."""

    def __init__(self, function: Callable[[Mapping[Any, Tensor]], Any], arrays: Mapping[Any, np.ndarray]) -> None:
        with torch.inference_mode(False), torch.no_grad():
            inputs = {name: torch.from_numpy(array.copy()) for name, array in arrays.items()}
            token = _IS_RECORDING.set(True)
            try:
                with _Recorder() as recorder:
                    self.result = function(inputs)
                    """Each replay writes to these same tensors."""
            finally:
                _IS_RECORDING.reset(token)
        needed, calls = set(map(_address, _tensors(self.result))), list[_Call]()
        for call in reversed(_varying(recorder.calls)):
            if call.writes in needed:
                needed |= call.reads
                calls.append(call)
        self._steps = [step for call in reversed(calls) for step in _steps(call)]
        self.inputs: dict[Any, np.ndarray] = {
            name: tensor.numpy() for name, tensor in inputs.items() if _address(tensor) in needed
        }
        """The inputs that the result depends on. Write new values into them before a replay."""

    def replay(self) -> Any:
        with torch.inference_mode(), np.errstate(all="ignore"):
            for step in self._steps:
                step()
        return self.result


def _varying(calls: list[_Call]) -> list[_Call]:
    """Drop the calls that compute constants. Outside tensors, such as weights, may change between replays."""
    constant = {call.writes for call in calls if not call.is_in_place}
    while spoiled := {call.writes for call in calls if call.writes in constant and not call.reads <= constant}:
        constant -= spoiled
    return [call for call in calls if call.writes not in constant]


def _steps(call: _Call) -> list[Callable[[], Any]]:
    """Return the fastest steps that repeat `call` into the same memory. NumPy has far less call overhead than torch."""
    function, arguments, keywords, result = call[:4]
    name, out = function.__name__.strip("_"), _array(result)
    first, *others = values = [_array(value) for value in (*arguments, *keywords.values())]
    if name in _CASTS:
        return [partial(out.__setitem__, ..., first)]
    if name in _LOGIC and not keywords and all(getattr(value, "dtype", None) == np.bool_ for value in values):
        return [partial(_LOGIC[name], *values, out)]
    if name == "new_zeros":
        return [partial(out.fill, 0)]
    if result.is_floating_point():
        if ufunc := _UFUNCS.get((name, *keywords)):
            operands = (value if isinstance(value, np.ndarray) else np.array(value, out.dtype) for value in values)
            return [partial(ufunc, *operands, out=out, dtype=out.dtype)]
        if name == "sum" and others and keywords.keys() <= {"keepdim"}:
            return [partial(np.add.reduce, first, others[0], None, out, *others[1:])]
        if name == "cat" and not keywords:
            return [partial(np.concatenate, list(map(_array, first)), (*others, 0)[0], out)]
        if name == "index_select" and not keywords:
            return [partial(first.take, others[1], others[0], out, "clip")]
        if name == "where" and function is Tensor.where and not keywords:
            return [partial(out.__setitem__, ..., others[1]), partial(np.copyto, out, first, where=others[0])]
    if name in ("nan_to_num", "gather", "cumsum", "linear") and not call.is_in_place:
        return [partial(getattr(torch, name, function), *arguments, **keywords, out=result)]
    again = partial(function, *arguments, **keywords)
    return [again if call.is_in_place else lambda: result.copy_(again())]


def _tensors(nest: Any) -> Iterator[Tensor]:
    if isinstance(nest, Tensor):
        yield nest
    elif isinstance(nest, list | tuple):
        for part in nest:
            yield from _tensors(part)


def _address(tensor: Tensor) -> int:
    """Return the storage address, which all views share. It is unique, because the recorder keeps tensors alive."""
    return tensor.untyped_storage().data_ptr()


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _array(value: Any) -> Any:
    return value.detach().numpy() if isinstance(value, Tensor) else value
