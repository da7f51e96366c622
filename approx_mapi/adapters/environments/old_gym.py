"""Translates the old `gym` API to Gymnasium's. `gym` is recognised by duck typing, and never imported."""

import inspect
from collections.abc import Mapping
from typing import Any

from gymnasium import spaces


def as_space(space: Any) -> Any:
    """Convert a gym space, or a list of one per agent, to a Gymnasium space. Return anything else unchanged."""
    if isinstance(space, spaces.Space):
        return space
    kinds = {kind.__name__ for kind in type(space).__mro__}
    if "Dict" in kinds:
        return spaces.Dict([(key, as_space(inner)) for key, inner in space.spaces.items()])
    if kinds & {"Tuple", "list"}:
        return spaces.Tuple([as_space(inner) for inner in getattr(space, "spaces", space)])
    if "Box" in kinds:
        return spaces.Box(space.low, space.high, space.shape, space.dtype)
    if "Discrete" in kinds:
        return spaces.Discrete(space.n, start=getattr(space, "start", 0))
    if "MultiDiscrete" in kinds:
        return spaces.MultiDiscrete(space.nvec)
    return spaces.MultiBinary(space.n) if "MultiBinary" in kinds else space


def reset_takes_seed(layer: Any) -> bool:
    parameters = inspect.signature(layer.reset).parameters.values()
    return any(parameter.name == "seed" or parameter.kind is parameter.VAR_KEYWORD for parameter in parameters)


def reset(env: Any, seed: int, takes_seed: bool) -> tuple[Any, Any]:
    """Return the observation and info of a reset. Before gym 0.26, `reset` gives no info and `seed` is a method."""
    if not takes_seed and callable(getattr(env, "seed", None)):
        env.seed(seed)
    result = env.reset(seed=seed) if takes_seed else env.reset()
    has_info = isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], Mapping)
    return result if has_info else (result, {})


def with_truncation(result: Any) -> Any:
    """Convert the old API's four values of a step to Gymnasium's five. Return any other result unchanged."""
    if not isinstance(result, tuple | list) or len(result) != 4:
        return result
    observation, reward, done, info = result
    is_truncated = isinstance(info, Mapping) and bool(info.get("TimeLimit.truncated"))
    return observation, reward, False if is_truncated else done, is_truncated, info
