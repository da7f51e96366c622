"""Build a problem from its name and settings, and recover those from a problem."""

import dataclasses
import importlib
import importlib.util
import inspect
import json
import sys
from collections.abc import Callable, Mapping
from functools import partial
from hashlib import blake2b
from pathlib import Path
from typing import Any

import numpy as np

from approx_mapi.adapters.conversion import as_problem
from approx_mapi.adapters.environments.environment import Environment, made
from approx_mapi.adapters.jax import is_jax_environment
from approx_mapi.adapters.transforms import FiniteHorizon
from approx_mapi.config.settings import Settings
from approx_mapi.config.sources import is_environment_id
from approx_mapi.config.validation import checked_arguments
from approx_mapi.contract.adapter import Adapter
from approx_mapi.contract.problem import Problem
from approx_mapi.contract.simulator import Simulator
from approx_mapi.errors import MapiError, blaming, unknown
from approx_mapi.problems import BUILT_IN


def build(settings: Settings, given: Problem | Simulator | None = None) -> tuple[Problem, Settings]:
    """Return the `given` problem or the one that `settings` name, and the settings with its full description."""
    if given is None:
        given, described = _construct(settings.problem)
    else:
        described = _describe(given)
    problem = as_problem(given)
    if settings.horizon is not None:
        problem = FiniteHorizon(problem, settings.horizon)
    return problem.to(problem.device, settings.memory_mb), settings.model_copy(update={"problem": described})


def is_built_in(described: Mapping[str, Any]) -> bool:
    return str(described.get("name")) in BUILT_IN


def imports_nothing(described: Mapping[str, Any]) -> bool:
    """Return whether the problem is safe to build untrusted: built in, or an environment id with only a discount."""
    is_plain_id = is_environment_id(name := described.get("name")) and ":" not in str(name)
    return is_built_in(described) or (is_plain_id and described.keys() <= {"name", "discount"})


def _environment(name: str, arguments: dict[str, Any]) -> Environment:
    """Build the environment with the id `name`. All arguments but the discount go to its constructor."""
    discount = arguments.pop("discount", None)
    return Environment(partial(made, name, **arguments) if arguments else name, discount=discount)


def _construct(described: Mapping[str, Any]) -> tuple[Problem | Simulator, dict[str, Any]]:
    """Return the problem that `described` names, and its description with the default arguments filled in."""
    arguments = dict(described)
    name = arguments.pop("name", None)
    if not isinstance(name, str):
        raise MapiError(f"problem.name: give one of {', '.join(BUILT_IN)}, or 'file.py:Class'")
    if is_environment_id(name):
        return _environment(name, arguments), json.loads(json.dumps(dict(described), default=str))
    factory = BUILT_IN.get(name) or _import(name)
    checked = checked_arguments(factory, arguments, "problem.")
    with blaming(f"problem '{name}'"):
        problem = factory(**checked)
    if (hasattr(problem, "reset") or is_jax_environment(problem)) and not isinstance(problem, Problem | Simulator):
        problem = Environment(partial(factory, **checked))
    if not isinstance(problem, Problem | Simulator):
        raise MapiError(
            f"problem.name: '{name}' gave {type(problem).__name__}, not a Problem, a Simulator or an environment"
        )
    if name in BUILT_IN:
        return problem, _describe(problem)
    defaults = {
        key: parameter.default
        for key, parameter in inspect.signature(factory).parameters.items()
        if _is_plain(parameter.default)
    }
    return problem, json.loads(json.dumps({"name": name} | defaults | arguments, default=str))


def _import(name: str) -> Callable[..., Any]:
    if name.startswith("<"):
        raise MapiError(f"the problem {name} was made in a script; pass it in from Python as problem=...")
    source, _, attribute = name.rpartition(":")
    if not source:
        raise MapiError(f"problem.name: {unknown('problem', name, BUILT_IN)} (your own is 'file.py:Class')")
    if source.endswith(".py") and not Path(source).is_file():
        raise MapiError(f"problem.name: there is no file {source}")
    with blaming(f"importing {source}"):
        module = _run_file(Path(source).resolve()) if source.endswith(".py") else importlib.import_module(source)
    if not callable(getattr(module, attribute, None)):
        raise unknown(f"class or function in {source}:", attribute, (key for key in vars(module) if key[0] != "_"))
    return getattr(module, attribute)


def _run_file(path: Path) -> Any:
    # The hash keeps the module name unique, as two problems may each be in a file named problem.py.
    name = f"{path.stem}_{blake2b(bytes(path) + path.read_bytes(), digest_size=4).hexdigest()}"
    if name not in sys.modules:
        if str(path.parent) not in sys.path:
            sys.path.append(str(path.parent))
        spec = importlib.util.spec_from_file_location(name, path)
        assert spec is not None and spec.loader is not None
        sys.modules[name] = module = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _describe(problem: Problem | Simulator) -> dict[str, Any]:
    """Return settings that rebuild `problem`, or just its class name in angle brackets if that is impossible."""
    problem = problem._users() if isinstance(problem, Adapter) else problem
    if isinstance(problem, Environment) and problem._id and not problem.defines("base_policy"):
        return {"name": problem._id} | ({} if problem.discount == 1 else {"discount": float(problem.discount)})
    kind = type(problem)
    fields: Any = dataclasses.fields(problem) if dataclasses.is_dataclass(problem) else ()
    arguments = {field.name: getattr(problem, field.name) for field in fields if field.init}
    name = next((name for name, built_in in BUILT_IN.items() if kind is built_in), None)
    if name is None:
        source = getattr(sys.modules.get(kind.__module__), "__file__", None)
        importable = source and kind.__module__ != "__main__" and kind.__qualname__ == kind.__name__
        if not (importable and _is_plain(arguments) and set(arguments) == set(inspect.signature(kind).parameters)):
            return {"name": f"<{kind.__name__}>"}
        name = f"{kind.__module__ if '.' in kind.__module__ else source}:{kind.__name__}"
    return json.loads(json.dumps({"name": name} | arguments, default=_number))


def _number(value: object) -> object:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError("not plain data")


def _is_plain(value: object) -> bool:
    try:
        json.dumps(value, default=_number)
    except (TypeError, ValueError):
        return False
    return True
