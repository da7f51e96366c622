"""Whatever a user passes as a problem, a policy or a state, in the one form that the engine runs."""

import copy
import inspect
import numbers
from abc import ABC
from collections.abc import Iterator, Mapping
from difflib import get_close_matches
from types import CodeType
from typing import Any

import numpy as np
from torch import Tensor

from approx_mapi.core import generators
from approx_mapi.core.arrays import OnArrays
from approx_mapi.core.copies import altered
from approx_mapi.core.problem import Policy, Problem, SequentialPolicy
from approx_mapi.core.states import State
from approx_mapi.errors import MapiError

_ATTRIBUTES = ("control_counts", "control_ranges", "discount", "horizon", "noise_size", "maximize", "average")


def as_problem(given: Any) -> Problem:
    """`given` as a `Problem` on tensors. One that is so already comes back as it is."""
    if isinstance(given, type) or not (isinstance(given, Problem) or hasattr(given, "_as_problem")):
        raise MapiError(f"expected a Problem or a Simulator; got {_what_it_is(given)}")
    if not isinstance(given, Problem):
        return given._as_problem()
    if type(given).__module__.startswith("approx_mapi."):
        return given
    require_spelling(given, Problem)
    attributes = plain_attributes(given)
    if _gives_arrays(given):
        return OnArrays(given, attributes)
    changes = {name: it for name, it in attributes.items() if not _is_plain(getattr(given, name))}
    return altered(given, **changes) if changes else given


def as_policy(policy: Any, given: Any, problem: Problem) -> Policy:
    """A policy that the user wrote for what they have `given`, for the `problem` that was made of it.

    So a simulator's policy gets one state at a time, and a NumPy problem's gets arrays.
    """
    owner = getattr(policy, "__self__", policy)
    if not hasattr(problem, "_as_policy"):
        return policy
    # A method of a simulator or of a NumPy problem is written for that, whichever instance it belongs to.
    is_theirs = owner is not policy and (
        hasattr(owner, "_as_problem")
        or (isinstance(owner, Problem) and as_problem(owner)._library == "np" and not isinstance(owner, OnArrays))
    )
    is_ours = hasattr(owner, "problem") or isinstance(owner, Problem | SequentialPolicy)
    is_batched = given is problem and not problem._is_environment
    return problem._as_policy(policy) if is_theirs or not (is_batched or is_ours) else policy


def batch_of_one(problem: Problem, state: Any, stage: int | None = None) -> State:
    """One state, as the user's own code holds it: an object, an environment, or fields without the batch axis."""
    own: Any = problem
    if hasattr(own, "_batch_of_one"):
        return own._batch_of_one(state, stage)
    names = problem.example()._fields
    fields = state._asdict() if hasattr(state, "_asdict") else state
    if hasattr(own, "extend") and hasattr(own, "inner") and not (isinstance(fields, Mapping) and names[-1] in fields):
        inner_has_stage = own.inner.horizon is not None
        extended = own.extend(batch_of_one(own.inner, state, stage if inner_has_stage else None))
        if problem.horizon is None:
            return extended
        if stage is None:
            raise MapiError("stage: a problem with a horizon needs the state's stage")
        return extended._replace(stage=extended.stage + stage)
    if not isinstance(fields, Mapping):
        if all(hasattr(state, name) for name in names if name != "stage"):
            fields = {name: getattr(state, name) for name in names if hasattr(state, name)}
        elif len(names) == 1:
            fields = {names[0]: state}
        else:
            raise MapiError(f"expected one state with the fields {', '.join(names)}; got {type(state).__name__}")
    fields = dict(fields) | ({"stage": stage} if stage is not None and "stage" in names else {})
    return problem.state_from(**{name: it[None] if isinstance(it, Tensor) else [it] for name, it in fields.items()})


def plain_attributes(given: Any) -> dict[str, Any]:
    """The attributes of the contract that `given` has, with Python's numbers in place of NumPy's."""
    return {name: _plain(getattr(given, name)) for name in _ATTRIBUTES if hasattr(given, name)}


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic | Tensor):
        value = value.tolist()
    return tuple(map(_plain, value)) if isinstance(value, list | tuple) else value


def _is_plain(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return all(map(_is_plain, value))
    return not isinstance(value, np.ndarray | np.generic | Tensor)


def _what_it_is(given: Any) -> str:
    if isinstance(given, type):
        return f"the class {given.__name__}: pass an instance, {given.__name__}()"
    name = type(given).__name__
    if hasattr(given, "reset") and hasattr(given, "step"):
        return f"an environment ({name}): pass approx_mapi.Environment(make_env)"
    if hasattr(given, "initial") and hasattr(given, "step"):
        return f"{name}: derive it from approx_mapi.Simulator, or from approx_mapi.Problem if it works on batches"
    if isinstance(getattr(given, "problem", None), Problem):
        return f"{name}: pass its .problem"
    return repr(given)[:60] if isinstance(given, str | numbers.Number | None) else name


def _gives_arrays(problem: Problem) -> bool:
    try:
        with generators.borrowed():
            example = copy.copy(problem).example()
    except Exception:  # the checks of the contract name this fault, in its turn
        return False
    return isinstance(example, tuple) and any(isinstance(field, np.ndarray) for field in example)


def require_spelling(given: Any, contract: type) -> None:
    """Refuse a member that is nearly one of the `contract`, and that nothing uses: it would silently do nothing."""
    if fault := _misspelt(type(given), contract):
        raise MapiError(f"{type(given).__name__} has '{fault[0]}', which nothing uses; did you mean '{fault[1]}'?")


def _misspelt(kind: type, contract: type) -> tuple[str, str] | None:
    users = [it for it in kind.__mro__ if it not in (ABC, object) and not it.__module__.startswith("approx_mapi.")]
    members = {name: member for it in users for name, member in vars(it).items()}
    used = {name for member in members.values() for name in _names_in(member)}
    names = [name for name in (*vars(contract), *contract.__annotations__) if name[0] != "_"]
    for name, member in members.items():
        if name[0] != "_" and name not in names and name not in used:
            is_method = inspect.isroutine(member)
            free = [it for it in names if it not in members and callable(getattr(contract, it, None)) == is_method]
            if close := get_close_matches(name.lower(), [it for it in free if it not in used], n=1, cutoff=0.8):
                return name, close[0]
    return None


def _names_in(member: Any) -> Iterator[str]:
    """The attributes and globals that a method's code names."""
    function = inspect.unwrap(getattr(member, "fget", None) or getattr(member, "func", member))
    code = member if isinstance(member, CodeType) else getattr(function, "__code__", None)
    if isinstance(code, CodeType):
        yield from code.co_names
        for constant in code.co_consts:
            if isinstance(constant, CodeType):
                yield from _names_in(constant)
