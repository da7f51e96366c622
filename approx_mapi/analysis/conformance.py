"""Check a problem against the contract, and say how to fix what is wrong."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from approx_mapi.adapters.conversion import as_problem
from approx_mapi.contract.adapter import Adapter, traits_of
from approx_mapi.contract.checks import check_attributes, check_briefly, cost_shape, mask_shape, require_fresh
from approx_mapi.contract.constraints import feasible_deviation
from approx_mapi.contract.controls import bounds, checked_controls, random_controls
from approx_mapi.contract.problem import Entities, Problem, Views
from approx_mapi.contract.simulator import Simulator
from approx_mapi.contract.stages import can_end, ended, step_inputs
from approx_mapi.contract.states import Opaque, State, batch_size, leaves, mapped, take
from approx_mapi.contract.things import Things
from approx_mapi.errors import MapiError, blaming
from approx_mapi.features.description import Description, describe
from approx_mapi.runtime import clock, noise
from approx_mapi.simulation.lengths import episode_cap

_BATCH = 37  # differs from any likely team or feature size, so that swapped axes are caught
_STAGES = 60
_COMPARISON_SECONDS = 4
_STAGES_EXAMINED_CLOSELY = (0, 1, 4, 16)
_INTEGERS = (torch.int32, torch.int64)
_FLOATS = (torch.float32, torch.float64)


class _Cures(NamedTuple):
    """Advice for each type of fault, worded for one kind of problem."""

    seeding: str
    randomness: str
    copying: str
    mixing: str


_TORCH = _Cures(
    "use torch.rand and its kin",
    "only step may be random, through its noise (set noise_size)",
    "clone a tensor before writing to it, and avoid += on fields",
    "give each sum, max or any its dim",
)
_NUMPY = _Cures(
    "use np.random's functions, or np.random.default_rng(np.random.randint(2**31))",
    _TORCH.randomness,
    "copy an array with .copy() before writing to it, and avoid += on fields",
    "give each sum, max or any its axis",
)
_SIMULATOR = _Cures(
    "draw from its rng, from random or from np.random, and make no generator of your own",
    "only rng, random and np.random may be drawn from, and nothing that changes may be kept on self",
    "copy the state before writing to it",
    "keep all that changes in the state, not on self",
)


def check(problem: Problem | Simulator) -> Description:
    """Play some episodes of `problem`, and raise a MapiError that names the first fault found.

    Return a description of how the state is read.
    """
    problem = as_problem(problem)
    examine(problem)
    if isinstance(problem, Adapter):
        problem._compare_with_plain_loop(_COMPARISON_SECONDS)
    return describe(problem)


def examine(problem: Problem) -> None:
    """Raise a MapiError if `problem` breaks the contract.

    A small batch goes first, so that even a slow simulator reveals most faults before a deadline.
    """
    check_attributes(problem)
    for name in ("maximize", "average"):
        if (value := getattr(problem, name)) not in (True, False):
            raise MapiError(f"{name} must be True or False; got {value!r}")
    if not can_end(problem) and not problem.average:
        episode_cap(problem)  # raises at once for an endless problem without a discount
    problem = problem.to("cpu")
    if not traits_of(problem).can_branch:  # its adapter checks each result as it arrives
        check_briefly(problem)
        return
    if traits_of(problem).library == "jax":
        # JAX code is pure by design. Its first calls compile, which must not count against a later deadline.
        with clock.suspended():
            check_briefly(problem)
        return
    with noise.seeded("check"), torch.no_grad(), torch.device("cpu"):
        examiner = _Examiner(problem)
        examiner.play(5 if problem.team_size == 3 else 3, 2)
        examiner.play(_BATCH, _STAGES)
        if not problem.average:
            with blaming("simulating the base policy"):
                episode_cap(problem, examiner.permitted_base if problem.defines("feasible") else None)


class _Examiner:
    """Plays episodes of a problem, and checks the result of each method that it calls."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.simulates = problem, traits_of(problem).library == "python"
        self.cures = {"python": _SIMULATOR, "np": _NUMPY, "torch": _TORCH}[traits_of(problem).library]

    def play(self, batch: int, stages: int) -> None:
        state = self.starts(batch)
        for stage in range(stages):
            closely = stage in _STAGES_EXAMINED_CLOSELY
            terminal = self.call("terminal", state, closely=closely)
            _expect("terminal", terminal, (batch_size(state),), (torch.bool,))
            self.check_absorbing(state, terminal)
            state = take(state, (~ended(self.problem, state)).nonzero()[:, 0])
            if batch_size(state) == 0:
                return
            following, _ = self.step(state, self.controls(state, closely), closely)
            self.check_features(state, closely)
            self.check_things(state, closely)
            state = following

    def starts(self, batch: int) -> State:
        def draw() -> State:
            clock.tick()
            with blaming("initial"), noise.seeded("starts"):
                return self.problem.initial(batch)

        state = draw()
        if not hasattr(state, "_fields") or not state or not all(isinstance(field, Tensor | Opaque) for field in state):
            raise MapiError(
                f"initial must return a NamedTuple of tensors, or of NumPy arrays; got {type(state).__name__}. "
                "For a state of any other kind, derive the problem from Simulator"
            )
        for name, field in state._asdict().items():
            if isinstance(field, Tensor):
                _expect(f"initial (field {name})", field, (batch, *field.shape[1:]))
        if not _same(state, draw()):
            raise MapiError(f"initial draws randomness that the engine cannot seed: {self.cures.seeding}")
        if self.problem.horizon is not None:
            if "stage" not in state._fields:
                raise MapiError(
                    "a problem with a horizon needs a state field 'stage' [batch] that step counts up from 0"
                )
            _expect("initial (field stage)", state.stage, (batch,), _INTEGERS)
        return state

    def allowed(self, state: State, closely: bool) -> Tensor:
        problem, allowed = self.problem, self.call("allowed", state, closely=closely)
        _expect("allowed", allowed, mask_shape(problem, batch_size(state), allowed), (torch.bool,))
        if len(stuck := (~allowed.any(2)).nonzero()):
            raise MapiError(
                f"allowed leaves agent {int(stuck[0, 1])} no allowed control: always allow one, such as waiting"
            )
        if not problem.defines("options") and (allowed & ~Problem.allowed(problem, state)).any():
            raise MapiError("allowed permits a control past an agent's control_counts: mask those out")
        return allowed

    def controls(self, state: State, closely: bool) -> Tensor:
        """Return the base policy's controls in about half of the rows, and random feasible controls in the rest."""
        problem, shape = self.problem, (batch_size(state), self.problem.team_size)
        if problem.control_ranges is None:
            drawn = random_controls(self.allowed(state, closely))
        else:
            low, high = bounds(problem)
            drawn = low.lerp(high, torch.rand(shape, dtype=low.dtype)).to(torch.get_default_dtype())
        fits = self.call("feasible", state, drawn, closely=closely)
        _expect("feasible", fits, shape[:1], (torch.bool,))
        base = self.call("base_policy", state)  # it may be random, so it is not repeated
        _expect("base_policy", base, shape, _FLOATS if drawn.is_floating_point() else _INTEGERS)
        with blaming("feasible"):
            base = checked_controls(problem, state, base, "base_policy").to(drawn.dtype)
            deviates = torch.arange(shape[1]) == torch.randint(shape[1], (shape[0], 1))
            drawn = drawn.where(fits[:, None], feasible_deviation(problem, state, drawn.where(deviates, base), base))
        return base.where(torch.rand(len(base), 1) < 0.5, drawn)

    def permitted_base(self, state: State) -> Tensor:
        return checked_controls(self.problem, state, self.problem.base_policy(state), "base_policy")

    def step(self, state: State, controls: Tensor, closely: bool = False) -> tuple[State, Tensor]:
        inputs = step_inputs(controls, torch.rand(len(controls), self.problem.noise_size))
        result = self.call("step", state, *inputs, closely=closely)
        if not isinstance(result, tuple) or len(result) != 2 or type(result[0]) is not type(state):
            raise MapiError(f"step must return (next state, cost), where the state is a {type(state).__name__}")
        following, cost = result
        for name, old, new in zip(state._fields, state, following, strict=True):
            if isinstance(old, Tensor):
                _expect(f"step (field {name})", new, old.shape, (old.dtype,))
        _expect(
            f"step (the {'reward' if self.problem.maximize else 'cost'})",
            cost,
            cost_shape(self.problem, len(controls), cost),
        )
        if self.problem.horizon is not None:
            if not torch.equal(following.stage, state.stage + 1):
                raise MapiError("step must add 1 to the field 'stage'")
            final = self.call("terminal_cost", following)
            _expect("terminal_cost", final, cost_shape(self.problem, len(controls), final))
        return following, cost

    def check_absorbing(self, state: State, terminal: Tensor) -> None:
        if self.problem.horizon is not None:
            terminal = terminal & (state.stage < self.problem.horizon)
        if self.simulates or not terminal.any():  # a simulator is never stepped from a terminal state
            return
        state = take(state, terminal.nonzero()[:, 0])
        controls = self.call("base_policy", state)
        if len(rows := self.call("feasible", state, controls).nonzero()[:, 0]):
            following, cost = self.step(take(state, rows), controls[rows])
            if not self.problem.terminal(following).all() or (cost != 0).any():
                raise MapiError("terminal states do not absorb: step must keep them terminal, at a cost of 0")

    def check_features(self, state: State, closely: bool) -> None:
        batch, agents, controls = batch_size(state), self.problem.team_size, self.problem.max_controls
        if self.problem.defines("features"):
            features = self.call("features", state, closely=closely)
            if isinstance(features, Views):
                _expect("features (Views.slots)", features.slots, (batch, agents, controls), (torch.int64,))
                if (features.slots.sort(2).values != torch.arange(controls)).any():
                    raise MapiError("features (Views.slots) must name each control once for each agent")
                _expect_rows("features (Views.rows)", features.rows, [(batch, agents)])
            else:
                _expect_rows("features", features, [(batch,), (batch, agents), (batch, agents, controls)])
        if self.problem.defines("value_features"):
            rows = self.call("value_features", state, closely=closely)
            if isinstance(rows, Entities):
                _expect("value_features (Entities.present)", rows.present, (batch, rows.rows.shape[1]), (torch.bool,))
                _expect_rows("value_features (Entities.rows)", rows.rows, [tuple(rows.present.shape)])
            else:
                _expect_rows("value_features", rows, [(batch,), (batch, *getattr(rows, "shape", ())[1:2])])

    def check_things(self, state: State, closely: bool) -> None:
        if self.problem.defines("things"):
            self.call("things", state, closely=closely, method=partial(_checked_things, self.problem))

    def call(self, name: str, *arguments: Any, closely: bool = False, method: Callable[..., Any] | None = None) -> Any:
        """Call a method, which must not modify its input. `closely` also checks for a pure function of each row."""

        def ask(inputs: Any) -> Any:
            clock.tick()
            with blaming(name):
                return (method or getattr(self.problem, name))(*inputs)

        result = ask(copies := _copy(arguments))
        if not _same(copies, arguments):
            raise MapiError(f"{name} changes its input: {self.cures.copying}")
        # A simulator's observations may be noisy, and its lists are padded to the longest in the batch.
        if not closely or (self.simulates and name not in ("step", "feasible")):
            return result
        if not self.simulates and name in ("step", "features", "value_features", "things"):
            require_fresh(name, result, lambda: ask(_rows(arguments, torch.arange(batch_size(arguments[0])).flip(0))))
        generator = noise.generator_state()
        repeats = _same(result, ask(_copy(arguments)))
        if not repeats or not (self.simulates or torch.equal(generator, noise.generator_state())):
            raise MapiError(f"{name} draws its own randomness: {self.cures.randomness}")
        batch = batch_size(arguments[0])
        if all(isinstance(leaf, Tensor | Opaque) and leaf.shape[:1] == (batch,) for leaf in leaves(result)):
            for rows in (torch.arange(batch).flip(0)[: batch // 2 + 1], torch.tensor([batch // 3])):
                if not _same(_rows(result, rows), ask(_rows(arguments, rows))):
                    raise MapiError(f"rows of a batch affect each other in {name}: {self.cures.mixing}")
        return result


def _checked_things(problem: Problem, state: State) -> tuple[Tensor, ...]:
    """Check the result of `problem.things`, and return its tensors with the absent things zeroed."""
    kinds, batch = problem.things(state), batch_size(state)
    if not isinstance(kinds, Mapping) or not kinds or not all(isinstance(kind, Things) for kind in kinds.values()):
        raise MapiError("things must return a dict of Things, such as {'robots': Things(at=state.robots, agents=True)}")
    if len(teams := [name for name, kind in kinds.items() if kind.agents]) > 1:
        raise MapiError(f"things marks {' and '.join(teams)} as agents: join them in one kind, with an attribute each")
    return tuple(tensor for name, kind in kinds.items() for tensor in _checked_kind(name, kind, batch, problem))


def _checked_kind(name: str, kind: Things, batch: int, problem: Problem) -> list[Tensor]:
    agents = problem.team_size
    parts = {
        key: part for key, part in (("at", kind.at), ("present", kind.present)) if part is not None
    } | kind.attributes
    for key, part in parts.items():
        if not isinstance(part, Tensor) or part.shape[:1] != (batch,):
            got = list(part.shape) if isinstance(part, Tensor) else type(part).__name__
            raise MapiError(f"things ({name}.{key}) must have the batch, here {batch}, as its first axis; got {got}")
    if kind.at is not None and kind.at.dim() != 3 and (kind.at.dim() != 2 or (kind.at.double().frac().abs() > 0).any()):
        raise MapiError(
            f"things ({name}.at) must be coordinates [batch, n, axes] or whole node numbers [batch, n]; "
            f"got {list(kind.at.shape)}. Give positions on a line a last axis of 1"
        )
    counts = {key: part.shape[1] for key, part in parts.items() if part.dim() > 1}
    if len(set(counts.values())) > 1:
        listed = ", ".join(f"{key} has {count}" for key, count in counts.items())
        raise MapiError(f"things ({name}) disagrees on how many there are: {listed}. Give each number its own kind")
    count = next(iter(counts.values()), 0)
    if kind.agents and count != agents:
        raise MapiError(f"things ({name}) are the agents, so they need {agents} rows, one for each; got {count}")
    if kind.present is not None:
        _expect(f"things ({name}.present)", kind.present, (batch, count), (torch.bool,))
    for key, part in parts.items():
        if kind.present is not None and part.dim() > 1:
            parts[key] = part = part.masked_fill(~kind.present.view(batch, count, *[1] * (part.dim() - 2)), 0)
        if traits_of(problem).library != "python":  # a Python simulator may give None, which is read as NaN
            _expect(f"things ({name}.{key})", part, part.shape)
    return list(parts.values())


def _expect(what: str, value: Any, shape: tuple[int, ...], dtypes: tuple[torch.dtype, ...] = ()) -> None:
    if not isinstance(value, Tensor):
        raise MapiError(f"{what} must be a tensor, or an array in a NumPy problem; got {type(value).__name__}")
    if value.shape != shape:
        raise MapiError(f"{what} has shape {list(value.shape)}; for a batch of {shape[0]} it must be {list(shape)}")
    if dtypes and value.dtype not in dtypes:
        given, *wanted = (str(dtype).removeprefix("torch.") for dtype in (value.dtype, *dtypes))
        raise MapiError(f"{what} has dtype {given}; convert it to {' or '.join(wanted)}")
    if not value.isfinite().all():
        raise MapiError(f"{what} holds NaN or infinity: look for a division by zero or the log of zero")


def _expect_rows(what: str, value: Any, leading: list[tuple[int, ...]]) -> None:
    if not isinstance(value, Tensor) or tuple(value.shape[:-1]) not in leading:
        forms = " or ".join(f"[{', '.join(map(str, form))}, features]" for form in leading)
        raise MapiError(
            f"{what} must be a tensor of shape {forms}; got {getattr(value, 'shape', type(value).__name__)}"
        )
    _expect(what, value, value.shape)


def _copy(tree: Any) -> Any:
    return mapped(lambda field: field.clone(), tree)


def _rows(tree: Any, rows: Tensor) -> Any:
    return mapped(lambda tensor: tensor[rows], tree)


def _same(one: Any, other: Any) -> bool:
    """Return whether the tensors of two nests are equal, up to rounding relative to each tensor's largest value."""

    def close(a: Tensor, b: Tensor) -> bool:
        scale = float(a.double().nan_to_num(0, 0, 0).abs().max()) if a.is_floating_point() and a.numel() else 0.0
        return a.shape == b.shape and torch.allclose(a.double(), b.double(), 0, 1e-4 * scale, equal_nan=True)

    return all(close(a, b) for a, b in zip(leaves(one), leaves(other), strict=True) if isinstance(a, Tensor))
