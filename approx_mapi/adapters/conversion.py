"""Converting whatever a user passes as a problem or a policy to the form that the engine runs."""

import copy
import numbers
from typing import Any

import numpy as np

from approx_mapi.adapters.arrays import OnArrays
from approx_mapi.adapters.simulators.batched import Batched
from approx_mapi.contract.adapter import Adapter, traits_of
from approx_mapi.contract.members import is_plain, plain_attributes, require_spelling
from approx_mapi.contract.problem import Policy, Problem, ProblemPolicy, SequentialPolicy
from approx_mapi.contract.simulator import Simulator
from approx_mapi.errors import MapiError
from approx_mapi.runtime import generators
from approx_mapi.runtime.copies import altered


def as_problem(given: Any) -> Problem:
    """Return `given` as a `Problem` on tensors, wrapping it in an adapter if it is a simulator or uses NumPy."""
    if isinstance(given, Simulator):
        return Batched(given)
    if not isinstance(given, Problem):
        raise MapiError(f"expected a Problem or a Simulator; got {_what_it_is(given)}")
    if type(given).__module__.startswith("approx_mapi."):
        return given
    require_spelling(given, Problem)
    attributes = plain_attributes(given)
    if _gives_arrays(given):
        return OnArrays(given, attributes)
    changes = {name: value for name, value in attributes.items() if not is_plain(getattr(given, name))}
    return altered(given, **changes) if changes else given


def as_policy(policy: Any, given: Any, problem: Problem) -> Policy:
    """Adapt a `policy` written for the user's object `given` to `problem`, the result of `as_problem(given)`.

    A simulator's policy then gets one state at a time, and a NumPy problem's policy gets arrays.
    """
    owner = getattr(policy, "__self__", policy)
    # A bound method of any simulator or NumPy problem expects states in that form, even if its owner is not `given`.
    is_on_arrays = isinstance(owner, Problem) and as_problem(owner) is not owner and _gives_arrays(owner)
    is_user_method = owner is not policy and (isinstance(owner, Simulator) or is_on_arrays)
    takes_tensors = isinstance(owner, ProblemPolicy | Problem | SequentialPolicy)
    is_batched = given is problem and not traits_of(problem).keeps_time
    needs_adapter = is_user_method or not (is_batched or takes_tensors)
    return problem._as_policy(policy) if needs_adapter and isinstance(problem, Adapter) else policy


def _what_it_is(given: Any) -> str:
    """Describe an object that is not a problem for an error message, with a hint at the fix."""
    if isinstance(given, type):
        return f"the class {given.__name__}: pass an instance, {given.__name__}()"
    name = type(given).__name__
    if hasattr(given, "reset") and hasattr(given, "step"):
        return f"an environment ({name}): pass approx_mapi.Environment(make_env)"
    if hasattr(given, "initial") and hasattr(given, "step"):
        return f"{name}: derive it from approx_mapi.Simulator, or from approx_mapi.Problem if it works on batches"
    if isinstance(given, ProblemPolicy):
        return f"{name}: pass its .problem"
    return repr(given)[:60] if isinstance(given, str | numbers.Number | None) else name


def _gives_arrays(problem: Problem) -> bool:
    try:
        with generators.borrowed():
            example = copy.copy(problem).example()
    except Exception:  # the contract's checks report this error later
        return False
    return isinstance(example, tuple) and any(isinstance(field, np.ndarray) for field in example)
