"""Trial episodes that show what a simulator's states are: numbers or objects, and of which layout."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import chain, count, islice
from typing import Any, NamedTuple

import numpy as np

from approx_mapi.adapters import columns
from approx_mapi.adapters.calls import Caller, as_array, not_a_pair, pair
from approx_mapi.adapters.copying import Copier, lent, surroundings
from approx_mapi.adapters.layout import Node, Rules, attributes_of, infer, is_settled, sort_of
from approx_mapi.adapters.simulator import Simulator
from approx_mapi.core import clock, generators
from approx_mapi.errors import MapiError, blaming

_TRIAL_STATES, _TRIAL_SECONDS, _FEWEST_STATES = 48, 0.3, 4
_SURVEY_STATES, _LONGEST_SURVEY, _SURVEY_SHARE = 400, 3200, 0.03
_SURVEY_STAGES, _SURVEY_STARTS = 60, 40


class Visit(NamedTuple):
    state: Any
    stage: int
    cost: float


def wander(simulator: Simulator, copy: Callable[[Any], Any], longest: int, seed: int = 0) -> Iterator[Visit]:
    """Endless episodes, always the same, of at most `longest` stages. Base policy and random controls take turns."""
    choices = np.random.default_rng(seed)
    for episode in count():
        seeds = choices.integers(2**48, size=1 + min(longest, simulator.horizon or longest))
        state, cost = None, 0.0
        for stage in range(len(seeds)):
            clock.tick()
            with lent(simulator):
                rng = next(generators.seeding(seeds[stage : stage + 1]))
                if stage == 0:
                    state = copy(simulator.initial(rng))
                elif (controls := _controls(simulator, state, copy, choices, episode % 2 == 0)) is not None:
                    result = pair(simulator.step(copy(state), controls, rng))
                    if np.size(result[1]) != 1 or np.asarray(result[1]).dtype.kind in "SU" or result[1] is None:
                        raise not_a_pair(result)
                    state, cost = copy(result[0]), np.asarray(result[1]).item()
                ended = simulator.terminal(copy(state)) or (stage > 0 and controls is None)
            yield Visit(state, stage, cost)
            if ended:
                break


def _controls(
    simulator: Simulator, state: Any, copy: Callable[[Any], Any], choices: np.random.Generator, base: bool
) -> list[Any] | None:
    """Permitted controls, if some are found."""
    mask = as_array(simulator, "allowed", [simulator.allowed(copy(state))], "allowed")[0]
    if not base or not (simulator.defines("base_policy") or simulator.defines("base_control")):
        for _ in range(20):
            if simulator.control_ranges is None:
                controls = (choices.random(mask.shape) + mask).argmax(1).tolist()
            else:
                controls = [choices.uniform(*bounds) for bounds in simulator.control_ranges]
            if not simulator.defines("feasible") or simulator.feasible(copy(state), controls):
                return controls
    if simulator.defines("base_control") and not simulator.defines("base_policy"):
        controls = []
        for _ in mask:
            controls.append(simulator.base_control(copy(state), controls.copy()))
        return controls
    controls = as_array(simulator, "base_policy", [simulator.base_policy(copy(state))], "base_policy")[0].tolist()
    return controls if not simulator.defines("feasible") or simulator.feasible(copy(state), controls) else None


def _trial(simulator: Simulator, copy: Callable[[Any], Any], states: int | None = None) -> list[Visit]:
    """So many `states`, or else as many as there is time for."""
    visits, end = [], time.perf_counter() + _TRIAL_SECONDS
    for visit in islice(wander(simulator, copy, _TRIAL_STATES // 3), states or _TRIAL_STATES):
        visits.append(visit)
        if states is None and len(visits) >= _FEWEST_STATES and time.perf_counter() > end:
            break
    return visits


class _OnceAList(np.ndarray):
    """Shows up `state + [item]`, which would add to each number where it meant to append."""

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        if ufunc is np.add and self.ndim == 1 and any(isinstance(it, list | tuple) and len(it) < 2 for it in inputs):
            raise TypeError
        options |= {"out": tuple(map(np.asarray, options["out"]))} if "out" in options else {}
        return getattr(ufunc, method)(
            *(np.asarray(it) if isinstance(it, _OnceAList) else it for it in inputs), **options
        )


def examine(simulator: Simulator) -> tuple[Copier | None, bool]:
    """What copies the states, or None if they are numbers; and whether seeding makes the simulator repeat itself."""
    if (copier := simulator._copier()) is not None:
        return copier, True
    shapes: dict[tuple[int, ...], type] = {}

    def as_numbers(state: Any) -> np.ndarray:
        array = np.array(state)
        started_as = shapes.setdefault(array.shape, type(state))
        if array.dtype.kind not in "biuf" or array.size == 0 or len(shapes) > 1:
            raise TypeError
        return array.astype(np.float64).view(_OnceAList if issubclass(started_as, list | tuple) else np.ndarray)

    with suppress(Exception):
        first = _trial(simulator, as_numbers)
        pairs = zip(first, _trial(simulator, as_numbers, len(first)), strict=True)
        return None, all(np.array_equal(a.state, b.state, equal_nan=True) and a.cost == b.cost for a, b in pairs)
    with blaming(type(simulator).__name__):
        copier, first = _copier(simulator)
        costs = [[visit.cost for visit in visits] for visits in (first, _trial(simulator, copier.copy, len(first)))]
    if not np.allclose(costs[0], costs[1], equal_nan=True):
        raise MapiError(
            f"{type(simulator).__name__} does not repeat itself on the same noise: draw from rng, random or np.random, "
            "and keep all that changes in the state"
        )
    return copier, True


def _copier(simulator: Simulator) -> tuple[Copier, list[Visit]]:
    """Objects that the simulator knows by identity are shared by all states, unless steps change their like."""
    table = surroundings(simulator)
    while True:
        copier = Copier(table)
        before: dict[str, bytes] = {}

        def copy(state: Any, copier: Copier = copier, before: dict[str, bytes] = before) -> Any:
            state = copier.copy(state)
            while met := [name for name in copier.met if name[0].isdigit() and name not in before]:
                before |= {name: copier.dumps(attributes_of(table[name])) for name in met}
            return state

        try:
            visits = _trial(simulator, copy)
        finally:
            changed = [name for name, it in before.items() if it != copier.dumps(attributes_of(table[name]))]
            for name in changed:
                getattr(table[name], "__dict__", {}).clear()
                for attribute, value in copier.loads([before[name]])[0].items():
                    setattr(table[name], attribute, value)
        # A class of which no state held an object is no part of the states, and need not go to the workers.
        kept = {type(table[name]) for name in before} - {type(table[name]) for name in changed} | {object}
        for name in [name for name in table if name[0].isdigit() and type(table[name]) not in kept]:
            del table[name], copier.table[name]
        if not changed:
            return Copier(copier.table), visits


def survey(caller: Caller) -> dict[str, Any]:
    """The layout of the simulator's states and things, from episodes. Only a deadline cuts those short."""
    simulator, copier = caller.simulator, caller.copier
    layout: dict[str, Any] = {"numbers": copier is None, "state": None, "things": None, "kinds": {}, "clock": None}
    if copier is None and simulator.horizon is None and not simulator.defines("things"):
        return layout
    copy: Callable[[Any], Any] = copier.copy if copier else lambda state: np.array(state, np.float64)
    agents, controls = np.shape(Simulator.allowed(simulator, None))
    rules = Rules(None, prune=True) if simulator._prunes else Rules({agents, controls, controls - 1})
    visits: list[Visit] = []
    size, end = _SURVEY_STATES, time.perf_counter() + _SURVEY_SHARE * clock.remaining()
    with blaming(type(simulator).__name__):
        episodes, starts = wander(simulator, copy, _SURVEY_STAGES), wander(simulator, copy, 0, seed=1)
        for visit in chain(islice(episodes, 2 * _SURVEY_STAGES), islice(starts, _SURVEY_STARTS), episodes):
            visits.append(visit)
            late = len(visits) >= 4 * _FEWEST_STATES and time.perf_counter() > end
            if late or len(visits) == size:
                states = [visit.state for visit in visits]
                layout["state"] = infer(simulator._views(states), rules) if copier else None
                if simulator.defines("things"):
                    with lent(simulator):
                        layout |= _things([simulator.things(copy(state)) for state in states], rules)
                size *= 2
                if late or size > _LONGEST_SURVEY or is_settled(layout["things"] or layout["state"]):
                    break
        if copier is not None and not simulator._prunes:
            again = islice(wander(simulator, copy, _SURVEY_STAGES), min(_SURVEY_STAGES, len(visits) // 2))
            layout["ignored"] = _unrepeatable(simulator, layout["state"], states, [visit.state for visit in again])
        if simulator.horizon is not None:
            layout["clock"] = _clock(counters(caller, layout, states), visits)
    return layout


def _unrepeatable(simulator: Simulator, node: Node | None, states: list[Any], again: list[Any]) -> list[str]:
    """The columns that differ when the same episodes are played `again`: serial numbers, and times of day."""
    found, count = columns.read(node, simulator._views(states[: len(again)] + again)), len(again)
    differing = [name for name, it in found.items() if not np.array_equal(it[:count], it[count:])]
    return [] if any(name.endswith(".present") for name in differing) else differing


def _things(samples: list[Any], rules: Rules) -> dict[str, Any]:
    rows = [columns.things_as_rows(sample) for sample in samples]
    fields: dict[str, Node] = {}
    kinds = {}
    for name, things in {name: it for sample in samples for name, it in sample.items()}.items():
        lists = [row.get(name, []) for row in rows]
        kinds[name] = "agents" if things.agents else "team" if columns.is_teams(things) else "others"
        length = len(lists[0]) if kinds[name] != "others" else None
        item = infer(list(chain.from_iterable(lists)), rules._replace(prune=False))
        fields[name] = {"is": "list", "item": item, "length": length, "seen": any(lists), "ordered": False}
    return {"things": {"is": "record", "by": "key", "fields": fields, "known": len(fields)}, "kinds": kinds}


def counters(caller: Caller, layout: Any, states: list[Any]) -> dict[str, np.ndarray]:
    """The single numbers [states] of `states`, of which one may count the stages."""
    found = columns.read(layout["state"], caller.simulator._views(states)) if caller.copier else {"": np.array(states)}
    flat = {name: it.reshape(len(states), -1).T for name, it in found.items() if "." not in name}
    return {f"{name}[{index}]": it for name, numbers in flat.items() for index, it in enumerate(numbers)}


def _clock(numbers: dict[str, np.ndarray], visits: list[Visit]) -> list[Any] | None:
    """The number that counts the stages, up or down: its name, its start and its step."""
    stages = np.array([visit.stage for visit in visits])
    for name, counter in numbers.items():
        for step in (1, -1):
            if stages.any() and (counter == counter[0] + step * stages).all():
                return [name, float(counter[0]), step]
    return None


def lacking(state: Any, example: Any) -> str | None:
    """How `state` plainly differs in kind from `example`, if it does."""
    sorts = sort_of(state), sort_of(example)
    if sorts[0] != sorts[1] and {"object", "mapping"} & set(sorts):
        return f"got {type(state).__name__}"
    if sorts[1] == "object" and type(state).__name__ != type(example).__name__:
        missing = [name for name in attributes_of(example) if not hasattr(state, name)]
        return f"this {type(state).__name__} has no {missing[0]}" if missing else None
    return None
