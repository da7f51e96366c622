"""Check a problem against the contract, and say how to mend what is wrong."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from approx_mapi.adapters.simulator import Simulator
from approx_mapi.core import noise
from approx_mapi.core.intake import as_problem
from approx_mapi.core.problem import Entities, Problem, Views, random_controls
from approx_mapi.core.simulation import ended, episode_cap
from approx_mapi.core.states import State, batch_size, take
from approx_mapi.errors import MapiError, blaming

_BATCH = 37  # unlike any likely team or feature size, so that swapped axes show
_STAGES = 60
_STAGES_EXAMINED_CLOSELY = (0, 1, 4, 16)
_INTEGERS = (torch.int32, torch.int64)


def check(problem: Problem | Simulator) -> None:
    """Play some episodes of `problem`, and raise a MapiError that names the first fault found."""
    problem = as_problem(problem)
    _check_attributes(problem)
    problem = problem.to("cpu")
    with noise.seeded("check"), torch.no_grad(), torch.device("cpu"):
        state = _checked_starts(problem)
        for stage in range(_STAGES):
            closely = stage in _STAGES_EXAMINED_CLOSELY
            terminal = _call(problem, "terminal", state, closely=closely)
            _expect("terminal", terminal, (batch_size(state),), (torch.bool,))
            _check_absorbing(problem, state, terminal)
            state = take(state, (~ended(problem, state)).nonzero()[:, 0])
            if batch_size(state) == 0:
                break
            _check_features(problem, state, closely)
            state = _checked_step(problem, state, _checked_controls(problem, state, closely), closely)
        with blaming("simulating the base policy"):
            episode_cap(problem)


def _check_attributes(problem: Problem) -> None:
    counts = getattr(problem, "control_counts", None)
    if not isinstance(counts, tuple | list) or not counts or not all(isinstance(n, int) and n > 0 for n in counts):
        raise MapiError(f"control_counts must list a positive int for each agent, such as (3, 3); got {counts!r}")
    if not isinstance(problem.noise_size, int) or problem.noise_size < 0:
        raise MapiError(f"noise_size must be the count of uniform numbers that step needs; got {problem.noise_size!r}")
    if not isinstance(problem.discount, int | float) or not 0 < problem.discount <= 1:
        raise MapiError(f"discount must be in (0, 1]; got {problem.discount!r}")
    if problem.horizon is not None and (not isinstance(problem.horizon, int) or problem.horizon < 1):
        raise MapiError(f"horizon must be None or a positive int; got {problem.horizon!r}")
    if problem.discount == 1 and problem.horizon is None and not problem.defines("terminal"):
        raise MapiError("episodes never end: give the problem a terminal method, a horizon, or a discount below 1")


def _checked_starts(problem: Problem) -> State:
    with blaming("initial"), noise.seeded("starts"):
        state = problem.initial(_BATCH)
    if not hasattr(state, "_fields") or not state or not all(isinstance(field, Tensor) for field in state):
        raise MapiError(f"initial must return a NamedTuple of tensors; got {type(state).__name__}")
    for name, field in state._asdict().items():
        _expect(f"initial (field {name})", field, (_BATCH, *field.shape[1:]), (field.dtype,))
    with noise.seeded("starts"):
        if not _same(state, problem.initial(_BATCH)):
            raise MapiError("initial draws randomness that the engine cannot seed: use torch.rand and its kin")
    if problem.horizon is not None:
        if "stage" not in state._fields:
            raise MapiError("a problem with a horizon needs a state field 'stage' [batch] that step counts up from 0")
        _expect("initial (field stage)", state.stage, (_BATCH,), _INTEGERS)
    return state


def _checked_allowed(problem: Problem, state: State, closely: bool) -> Tensor:
    allowed = _call(problem, "allowed", state, closely=closely)
    _expect("allowed", allowed, (batch_size(state), problem.team_size, problem.max_controls), (torch.bool,))
    if len(stuck := (~allowed.any(2)).nonzero()):
        raise MapiError(
            f"allowed leaves agent {int(stuck[0, 1])} no allowed control: always allow one, such as waiting"
        )
    if (allowed & ~Problem.allowed(problem, state)).any():
        raise MapiError("allowed permits a control past an agent's control_counts: mask those out")
    return allowed


def _checked_controls(problem: Problem, state: State, closely: bool) -> Tensor:
    """The base policy's controls in half of the rows, and random ones in the rest."""
    allowed = _checked_allowed(problem, state, closely)
    with blaming("base_policy"):
        base = problem.base_policy(before := _copy(state))  # it may be random, so it is not repeated
    if not _same(before, state):
        raise MapiError("base_policy changes its input: clone a tensor before writing to it")
    _expect("base_policy", base, allowed.shape[:2], _INTEGERS)
    legal = (torch.arange(problem.max_controls) == base[..., None]).logical_and(allowed).any(2)
    if not legal.all():
        row, agent = (~legal).nonzero()[0].tolist()
        raise MapiError(
            f"base_policy breaks the mask: agent {agent} takes control {int(base[row, agent])}, "
            "which is not allowed there; choose among allowed(state)"
        )
    return base.long().where(torch.rand(len(base), 1) < 0.5, random_controls(allowed))


def _checked_step(problem: Problem, state: State, controls: Tensor, closely: bool) -> State:
    result = _call(problem, "step", state, controls, torch.rand(len(controls), problem.noise_size), closely=closely)
    if not isinstance(result, tuple) or len(result) != 2 or type(result[0]) is not type(state):
        raise MapiError(f"step must return (next state, cost), where the state is a {type(state).__name__}")
    following, cost = result
    for name, old, new in zip(state._fields, state, following, strict=True):
        _expect(f"step (field {name})", new, old.shape, (old.dtype,))
    _expect("step (the cost)", cost, (len(controls),), (torch.float32, torch.float64))
    if problem.horizon is not None:
        if not torch.equal(following.stage, state.stage + 1):
            raise MapiError("step must add 1 to the field 'stage'")
        _expect("terminal_cost", _call(problem, "terminal_cost", following), cost.shape, (torch.float32, torch.float64))
    return following


def _check_absorbing(problem: Problem, state: State, terminal: Tensor) -> None:
    if problem.horizon is not None:
        terminal = terminal & (state.stage < problem.horizon)
    if terminal.any():
        state = take(state, terminal.nonzero()[:, 0])
        controls = _call(problem, "base_policy", state)
        following, cost = _call(problem, "step", state, controls, torch.rand(len(controls), problem.noise_size))
        if not problem.terminal(following).all() or (cost != 0).any():
            raise MapiError("terminal states do not absorb: step must keep them terminal, at a cost of 0")


def _check_features(problem: Problem, state: State, closely: bool) -> None:
    batch, agents, controls = batch_size(state), problem.team_size, problem.max_controls
    features = _call(problem, "features", state, closely=closely)
    if isinstance(features, Views):
        _expect("features (Views.slots)", features.slots, (batch, agents, controls), (torch.int64,))
        if (features.slots.sort(2).values != torch.arange(controls)).any():
            raise MapiError("features (Views.slots) must name each control once for each agent")
        _expect_rows("features (Views.rows)", features.rows, [(batch, agents)])
    else:
        _expect_rows("features", features, [(batch,), (batch, agents), (batch, agents, controls)])
    entities = _call(problem, "value_features", state, closely=closely)
    if isinstance(entities, Entities):
        _expect("value_features (Entities.present)", entities.present, (batch, entities.rows.shape[1]), (torch.bool,))
        _expect_rows("value_features (Entities.rows)", entities.rows, [tuple(entities.present.shape)])
    else:
        _expect_rows("value_features", entities, [(batch,), (batch, *getattr(entities, "shape", ())[1:2])])


def _call(problem: Problem, name: str, *arguments: Any, closely: bool = False) -> Any:
    """Call a method; `closely` also makes sure that it is a pure function of each row."""
    method: Callable[..., Any] = getattr(problem, name)
    with blaming(name):
        copies, generator = _copy(arguments), torch.get_rng_state()
        result = method(*copies)
        if not _same(copies, arguments):
            raise MapiError(f"{name} changes its input: clone a tensor before writing to it, and avoid += on fields")
        if not closely:
            return result
        if not torch.equal(generator, torch.get_rng_state()) or not _same(result, method(*_copy(arguments))):
            raise MapiError(
                f"{name} draws its own randomness: only step may be random, through its noise (set noise_size)"
            )
        batch = batch_size(arguments[0])
        if all(isinstance(it, Tensor) and it.shape[:1] == (batch,) for it in _leaves(result)):
            for rows in (torch.arange(batch).flip(0)[: batch // 2 + 1], torch.tensor([batch // 3])):
                if not _same(_rows(result, rows), method(*_rows(arguments, rows))):
                    raise MapiError(f"rows of a batch affect each other in {name}: give each sum, max or any its dim")
    return result


def _expect(what: str, value: Any, shape: tuple[int, ...], dtypes: tuple[torch.dtype, ...]) -> None:
    if not isinstance(value, Tensor):
        raise MapiError(f"{what} must be a tensor; got {type(value).__name__}")
    if value.shape != shape:
        raise MapiError(f"{what} has shape {list(value.shape)}; for a batch of {shape[0]} it must be {list(shape)}")
    if value.dtype not in dtypes:
        raise MapiError(f"{what} has dtype {value.dtype}; convert it to {' or '.join(map(str, dtypes))}")
    if not value.isfinite().all():
        raise MapiError(f"{what} holds NaN or infinity: look for a division by zero or the log of zero")


def _expect_rows(what: str, value: Any, leading: list[tuple[int, ...]]) -> None:
    if not isinstance(value, Tensor) or tuple(value.shape[:-1]) not in leading:
        forms = " or ".join(f"[{', '.join(map(str, form))}, features]" for form in leading)
        raise MapiError(
            f"{what} must be a tensor of shape {forms}; got {getattr(value, 'shape', type(value).__name__)}"
        )
    _expect(what, value, value.shape, (value.dtype,))


def _leaves(tree: Any) -> list[Any]:
    return [leaf for part in tree for leaf in _leaves(part)] if isinstance(tree, tuple) else [tree]


def _map(function: Callable[[Tensor], Tensor], tree: Any) -> Any:
    if not isinstance(tree, tuple):
        return function(tree)
    parts = [_map(function, part) for part in tree]
    return type(tree)(*parts) if hasattr(tree, "_fields") else tuple(parts)


def _copy(tree: Any) -> Any:
    return _map(Tensor.clone, tree)


def _rows(tree: Any, rows: Tensor) -> Any:
    return _map(lambda tensor: tensor[rows], tree)


def _same(one: Any, other: Any) -> bool:
    def close(a: Tensor, b: Tensor) -> bool:
        scale = float(a.double().nan_to_num(0, 0, 0).abs().max()) if a.is_floating_point() and a.numel() else 0.0
        return a.shape == b.shape and torch.allclose(a.double(), b.double(), 0, 1e-4 * scale, equal_nan=True)

    return all(close(a, b) for a, b in zip(_leaves(one), _leaves(other), strict=True) if isinstance(a, Tensor))
