"""Plays trial episodes to find out how to copy a simulator's states, and to infer their schema."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain, islice
from typing import Any

import numpy as np

from approx_mapi.adapters.simulators import options
from approx_mapi.adapters.simulators.answers import as_array, idle, role_of, things_as_rows, within_ranges
from approx_mapi.adapters.simulators.calls import Caller, Job, Rows, taken
from approx_mapi.adapters.simulators.copying import Copier, contents, generators_of, is_users, surroundings
from approx_mapi.contract.simulator import Simulator
from approx_mapi.errors import MapiError, blaming
from approx_mapi.leaves.schema import EXACT_INTEGERS, Rules, infer
from approx_mapi.leaves.values import attributes_of, sort_of
from approx_mapi.runtime import clock, generators

FORMAT = 3
"""The version of the state schema's format."""
_TRIAL_EPISODES, _TRIAL_STAGES, _TRIAL_SECONDS = 3, 16, 0.3
_SURVEY_EPISODES, _SURVEY_STAGES, _SURVEY_STARTS = 6, 60, 40
_SURVEY_STATES, _MAX_SURVEY_STATES = 400, 3200
"""The survey's sample size starts at the first value, and doubles up to the second until the schema is settled."""
_SURVEY_TIME_FRACTION = 0.03
_MIN_SURVEY_STATES = 16
_REPLAY_COST = 10
"""The survey's time is divided by this for a `Replayed` simulator, whose sampled states must be rebuilt."""
_LARGE_STATE_BYTES = 1000
"""Larger states hold so many things that half the usual sample is enough."""
_DRAWS_OF_CONTROLS = 20
_MAX_ARRAY_BYTES = 2**24
"""The limit for an array in a state. Hundreds of states are held at a time, each with its own copy."""


def play(caller: Caller, episodes: int, stages: int, seed: int = 0, by_chance: bool = False) -> Iterator[Rows]:
    """Yield the stages of some episodes, which `seed` determines.

    Even episodes follow the base policy, and odd ones take random controls; with `by_chance`, all are random. A stage
    holds `states`, their `episode` and `done`, and the `seeds`, `controls` and `cost` of the step that led to them.
    """
    choices, kept, never = np.random.default_rng(seed), frozenset({"states"}), np.zeros(episodes, bool)
    rows = {"seeds": choices.integers(2**48, size=episodes), "last": never, "episode": np.arange(episodes)}
    rows |= caller.run(Job("initial", generators.KINDS, kept), rows, 0)
    for stage in range(min(stages, caller.simulator.horizon or stages)):
        yield rows | {"stage": np.full(len(rows["done"]), stage)}
        rows = taken(rows, ~rows["done"])
        if len(rows["done"]):
            rows["seeds"] = choices.integers(2**48, size=len(rows["done"]))
            rows["controls"], is_feasible = _controls(caller, rows, choices, by_chance)
            rows = taken(rows, is_feasible)
        if len(rows["done"]) == 0:
            return
        rows |= caller.run(Job("step", generators.KINDS, kept), rows, 0)
    yield rows | {"stage": np.full(len(rows["done"]), stages and stage + 1)}


def _controls(
    caller: Caller, rows: Rows, choices: np.random.Generator, by_chance: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return controls [rows, agents], and whether they are feasible [rows]."""
    simulator = caller.simulator

    def ask(question: str, **controls: np.ndarray) -> np.ndarray:
        asked = {name: rows[name] for name in ("states", "done", "seeds")}
        return caller.run(Job(question, generators.KINDS), asked | controls, 0)["answer"]

    def are_feasible(controls: np.ndarray) -> np.ndarray:
        return ask("feasible", controls=controls) if simulator.defines("feasible") else np.ones(len(controls), bool)

    allowed, controls = (
        ask(name)
        if simulator.defines(name)
        else as_array(simulator, name, [idle(simulator, name)] * len(rows["done"]), name)
        for name in ("allowed", "base_policy")
    )
    allowed = options.as_mask(allowed) if simulator._lists_options else allowed
    if simulator.defines("base_control") and not simulator.defines("base_policy"):
        for agent in range(controls.shape[1]):
            controls[:, agent] = ask("base_control", controls=controls[:, :agent])
    has_base = simulator.defines("base_policy") or simulator.defines("base_control")
    waiting = (rows["episode"] % 2 == 1) | (by_chance or not has_base)
    for _ in range(_DRAWS_OF_CONTROLS):
        if simulator.control_ranges is None:
            drawn = (choices.random(allowed.shape) + allowed).argmax(2)
        else:
            low, high = np.array(simulator.control_ranges, float).T
            drawn = choices.uniform(low, high, controls.shape)
        found = waiting & are_feasible(drawn)
        controls[found], waiting = drawn[found], waiting & ~found
        if not waiting.any():
            break
    return within_ranges(simulator, controls), are_feasible(controls)


def briefly(
    caller: Caller, seconds: float = _TRIAL_SECONDS, episodes: int = _TRIAL_EPISODES, stages: int = _TRIAL_STAGES
) -> list[Rows]:
    """Return the stages of a few short episodes, stopping after about `seconds`."""
    return list(_in_time(play(caller, episodes, stages), seconds))


def _in_time(stages: Iterator[Rows], seconds: float) -> Iterator[Rows]:
    end = time.perf_counter() + seconds
    for count, rows in enumerate(stages):
        yield rows
        if count > 0 and time.perf_counter() > end:
            return


def examine(simulator: Simulator) -> Caller:
    """Work out how to copy the simulator's states and pass them to its methods, and return a `Caller` that does so."""
    caller = Caller(simulator, simulator._copier() or Copier(surroundings(simulator)), generators_of(simulator))
    if simulator._copier() is not None:
        return caller
    with generators.borrowed(caller.held), blaming(type(simulator).__name__):
        start = simulator.initial(next(generators.seeding(np.zeros(1, int))))
    shared = set(map(id, caller.copier.table.values()))
    for path, value in contents("state", start, 4, opens=True, met=shared):
        if isinstance(value, np.ndarray) and value.nbytes > _MAX_ARRAY_BYTES:
            raise MapiError(
                f"{path} takes {value.nbytes / 1e6:,.0f} MB in each copy of a state: "
                "keep so large a table on the simulator, and read it there"
            )
    return _for_numbers(caller, start) or _sharing_what_stays(caller)


def _for_numbers(caller: Caller, start: Any) -> Caller | None:
    """Return a caller for fixed-shape numeric states, or None unless the methods work on an array of those numbers."""

    def opened(caller: Caller) -> list[Any]:
        return [caller.copier.load(pickled) for rows in briefly(caller) for pickled in rows["states"]]

    with suppress(Exception):
        shape = np.shape(start)
        if np.array(start).dtype.kind in "biuf" and np.size(start):
            arrays = replace(caller, copier=Copier({}), shape=shape, starts_as_array=True)
            if (numbers := np.array(opened(arrays), np.float64)).shape[1:] != shape:
                return None
            if not (np.abs(numbers) < EXACT_INTEGERS).all():
                return None
            own = replace(arrays, copier=Copier(caller.copier.table), starts_as_array=False)
            if hasattr(start, "dtype") or not shape:
                return own
            # A step that returns an array, or doubles its list by adding another with `+`, expects an array.
            second = own.copier.load(list(islice(play(own, 1, 1), 2))[-1]["states"][0])
            if isinstance(second, np.ndarray) or (shape[0] > 1 and len(second) == 2 * shape[0]):
                return arrays
            return own if {np.shape(state) for state in opened(own)} == {shape} else None
    return None


def _sharing_what_stays(caller: Caller) -> Caller:
    """Return a caller that shares identity-compared objects among states, unless a step mutates one of their class."""
    table, before = dict(caller.copier.table), dict[str, bytes]()
    while any(name[0].isdigit() for name in table):
        copier = caller.copier = Copier(table)
        before = {}
        try:
            for _ in _in_time(play(caller, _TRIAL_EPISODES, _TRIAL_STAGES), _TRIAL_SECONDS):
                while met := [name for name in copier.met if name[0].isdigit() and name not in before]:
                    before |= {name: copier.content(name) for name in met}
        finally:
            changed = [name for name, content in before.items() if content != copier.content(name)]
            for name in changed:
                getattr(table[name], "__dict__", {}).clear()
                for attribute, value in copier.load(before[name]).items():
                    setattr(table[name], attribute, value)
        # If no state held an object of some class, its objects need not be sent to the workers.
        kept = {type(table[name]) for name in before} - {type(table[name]) for name in changed} | {object}
        table = {name: entry for name, entry in copier.table.items() if not name[0].isdigit() or type(entry) in kept}
        if not changed:
            break
    return replace(caller, copier=Copier(table, watched=before.keys() & table.keys()))


def survey(caller: Caller) -> dict[str, Any]:
    """Infer the schemas of states, things and options from sampled episodes. A short time budget shrinks the sample."""
    simulator, states, running = caller.simulator, list[Any](), list[Any]()
    agents, controls = np.shape(Simulator.allowed(simulator, None))
    rules = Rules(None if simulator._prunes else {agents, controls, controls - 1}, simulator._prunes, is_users)
    state_schema: dict[str, Any] = {"format": FORMAT, "things": None, "kinds": {}}
    time_fraction = _SURVEY_TIME_FRACTION / (_REPLAY_COST if simulator._replays else 1)
    size, sampled_bytes, end = _SURVEY_STATES, 0, time.perf_counter() + time_fraction * clock.budget()
    rounds = (play(caller, _SURVEY_EPISODES, _SURVEY_STAGES, seed) for seed in range(2**31))
    for rows in chain(next(rounds), play(caller, _SURVEY_STARTS, 0), chain.from_iterable(rounds)):
        states.extend(rows["states"])
        is_late = len(states) >= _MIN_SURVEY_STATES and time.perf_counter() > end
        running.extend(rows["states"][~rows["done"]])
        sampled_bytes += sum(map(len, rows["states"]))
        if is_late or len(states) >= size or (len(states) >= size / 2 and sampled_bytes >= size * _LARGE_STATE_BYTES):
            with generators.borrowed(caller.held), blaming(type(simulator).__name__):
                schema = infer(simulator._views([caller.copier.load(pickled) for pickled in states]), rules)
                state_schema |= {"state": schema.root, "unseen": schema.unseen}
                if simulator.defines("things"):
                    things = [caller.call(simulator.things, caller.copier.load(pickled)) for pickled in states]
                    things_as_rows(things[0], ())
                    state_schema["kinds"] = {
                        name: role_of(group) for sample in things for name, group in sample.items()
                    }
                    schema = _of_things(things, state_schema["kinds"], rules)
                    state_schema |= {"things": schema.root, "unseen": schema.unseen}
                if simulator._lists_options:
                    lists = (own for pickled in running for own in caller.options(caller.copier.load(pickled)))
                    listed = infer(list(chain.from_iterable(lists)), rules._replace(lengths=(), prunes=False))
                    unseen = {f"an option's {name}": reason for name, reason in listed.unseen.items()}
                    state_schema |= {"options": listed.root, "unseen": state_schema["unseen"] | unseen}
            size *= 2
            if is_late or size > _MAX_SURVEY_STATES or schema.is_settled:
                break
    return state_schema | {"ignored": [] if is_late else _unrepeatable(replace(caller, state_schema=state_schema))}


def _of_things(samples: list[Any], roles: dict[str, str], rules: Rules) -> Any:
    """Infer the schema of what `things` returned at the sampled states."""
    rows = [things_as_rows(sample, roles) for sample in samples]
    schema = infer(rows, rules._replace(lengths=(), prunes=False))
    for name, node in schema.root["fields"].items() if schema.root else ():
        # An attribute given as a tuple declares that the number of these things is fixed.
        is_steady = all(
            name in sample and type(next(iter(sample[name].attributes.values()), 0)) is tuple for sample in samples
        )
        if (roles[name] != "others" or is_steady) and len({len(row[name]) for row in rows}) == 1:
            node["length"] = len(rows[0][name])
        node["ordered"] = False
    return schema


def _leaves(caller: Caller, stages: list[Rows]) -> tuple[Rows, np.ndarray]:
    """Return the leaf columns of all states in `stages`, and each state's stage number."""
    rows = {name: np.concatenate([stage[name] for stage in stages]) for name in ("states", "done", "seeds", "stage")}
    return caller.run(Job("leaves"), rows, 0)["answer"], rows["stage"]


def _unrepeatable(caller: Caller) -> list[str]:
    """Return the leaves that differ when the same episodes are replayed, such as serial numbers and the time of day."""
    for by_chance in (False, True):  # the base policy may have a generator that cannot be seeded
        plays = [list(play(caller, 2, _TRIAL_STAGES, by_chance=by_chance)) for _ in range(2)]
        if all(np.array_equal(*(rows["controls"] for rows in pair)) for pair in list(zip(*plays, strict=False))[1:]):
            break
    else:
        return []
    one, other = (_leaves(caller, stages)[0] for stages in plays)
    differing = [
        name for (_, name), column in one.items() if not np.array_equal(column, other[_, name], equal_nan=True)
    ]
    return [] if any(name.endswith("(present)") for name in differing) else differing


def stages_of(caller: Caller, states: np.ndarray, counters: dict[Any, Any]) -> np.ndarray | None:
    """Return the stages of `states` if a leaf counts stages up or down, or else None. `counters` caches such leaves."""
    if not counters:
        columns, stages = _leaves(caller, list(play(caller, 2 * _TRIAL_EPISODES, _TRIAL_STAGES)))
        for key, column in (entry for entry in columns.items() if not entry[0][0] and stages.any()):
            for index, counter in enumerate(column.reshape(len(stages), -1).T.astype(float)):
                counters |= {
                    (key, index, step): counter[0] for step in (1, -1) if (counter == counter[0] + step * stages).all()
                }
    for (key, index, step), start in counters.items():
        rows = {"states": states, "done": np.zeros(len(states), bool), "seeds": np.zeros(len(states), int)}
        column = caller.run(Job("leaves"), rows | {"outside": ~rows["done"]}, 0)["answer"][key]
        return (column.reshape(len(states), -1)[:, index] - start) * step
    return None


def require_like(state: Any, example: Any) -> None:
    """Raise if a user-supplied state is clearly of a different type than `example`."""
    sorts, fault = (sort_of(state), sort_of(example)), None
    if sorts[0] != sorts[1] and {"object", "mapping"} & set(sorts):
        fault = f"got {type(state).__name__}"
    elif sorts[1] == "object" and type(state).__name__ != type(example).__name__:
        fault = next(
            (
                f"this {type(state).__name__} has no {name}"
                for name in attributes_of(example)
                if not hasattr(state, name)
            ),
            None,
        )
    if fault:
        raise MapiError(f"expected a state such as the simulator's {type(example).__name__}; {fault}")
