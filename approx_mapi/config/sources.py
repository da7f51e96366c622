"""Settings from presets, files and overrides."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from approx_mapi.config import documents
from approx_mapi.config.files import read_text
from approx_mapi.config.settings import Settings
from approx_mapi.errors import MapiError, unknown

CONFIG_SUFFIXES = (".yaml", ".yml", ".json")
BUDGET = ("iterations", "minutes")
FILE_SETTINGS = {"repair": "edges", "structure": "tables"}
"""For each built-in problem, the setting that may name a file. The built problem holds the file's content instead."""


def presets() -> dict[str, Path]:
    """Return the preset files by name. They are inside an installed package, or beside the package in a checkout."""
    package = Path(__file__).parent.parent
    folder = package / "configs" if (package / "configs").is_dir() else package.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"), key=lambda path: path.stem)}


def is_environment_id(name: object) -> bool:
    """Return whether `name` has the form of a Gymnasium id: `Name-v1`, `namespace/Name-v1` or `module:Name-v1`."""
    return isinstance(name, str) and bool(re.fullmatch(r"([\w.]+:)?([\w-]+/)?[\w.-]+-v\d+", name))


def read_settings(source: str | Path) -> Settings:
    """Return the settings for a preset, a file or an environment id. Paths in a file are relative to that file."""
    path = presets().get(source, Path(source)) if isinstance(source, str) else source
    if is_environment_id(source) and not path.is_file():
        return Settings(problem={"name": source})
    if not path.suffix and len(path.parts) <= 1 and not path.is_file():
        raise unknown("preset or file", source, presets())
    if path.suffix.lower() in (".toml", ".ini", ".cfg", ".xml"):
        raise MapiError(f"{path}: {path.suffix[1:].upper()} is not read; write the settings as YAML or JSON")
    values = documents.parse(read_text(path), str(path))
    if not isinstance(values, Mapping):
        raise MapiError(f"{path}: expected 'key: value' lines" + (", but it is empty" if values is None else ""))
    return Settings.parse(_anchored(_nested(values), path.parent))


def overridden(settings: Settings, overrides: Mapping[str, Any]) -> Settings:
    """Return `settings` with nested or dotted `overrides`. Overriding `iterations` or `minutes` clears the other."""
    values, changes = settings.model_dump(), _anchored(_nested(overrides), Path.cwd(), settings.problem.get("name"))
    if any(key in changes for key in BUDGET):
        values |= dict.fromkeys(BUDGET)
    if isinstance(changes.get("problem"), Mapping) and "name" in changes["problem"]:
        old, new = str(settings.problem.get("name")), str(changes["problem"]["name"])
        if old != new and not (":" in old and ":" in new):  # a user's problem may just have moved, so keep its settings
            values["problem"] = {}
    for key, change in changes.items():
        is_section = isinstance(change, Mapping) and isinstance(values.get(key), dict)
        values[key] = values[key] | dict(change) if is_section else change
    if "optimum" not in changes and (values["problem"], values["horizon"]) != (settings.problem, settings.horizon):
        values["optimum"] = None  # the saved optimum belongs to a different problem instance
    return Settings.parse(values)


def _nested(values: Mapping[str, Any]) -> dict[str, Any]:
    """Expand dotted keys: {"a.b": 1} becomes {"a": {"b": 1}}."""
    nested: dict[str, Any] = {key: value for key, value in values.items() if "." not in str(key)}
    if isinstance(nested.get("problem"), str):
        nested["problem"] = {"name": nested["problem"]}
    for key, value in values.items():
        section, dot, name = str(key).partition(".")
        if dot:
            known = nested.get(section, {})
            if not isinstance(known, Mapping) or name in known:
                raise MapiError(f"the setting '{key}' is repeated")
            nested[section] = {**known, name: value}
    return nested


def _anchored(values: dict[str, Any], folder: Path, problem_name: object = None) -> dict[str, Any]:
    """Make paths absolute, so that a run's own config.yaml works from anywhere."""

    def absolute(path: str | Path) -> str:
        if "\0" in str(path):
            raise MapiError(f"the path {path!r} holds a null character")
        return str(
            (folder / Path(path).expanduser()).absolute() if str(path).startswith("~/") else (folder / path).absolute()
        )

    if isinstance(values.get("warm_start"), str | Path):
        values["warm_start"] = absolute(values["warm_start"])
    if isinstance(values.get("problem"), Mapping):
        problem = values["problem"] = dict(values["problem"])
        source, _, attribute = str(problem.get("name")).rpartition(":")
        if source.endswith(".py"):
            problem["name"] = f"{absolute(source)}:{attribute}"
        setting = FILE_SETTINGS.get(str(problem.get("name", problem_name)))
        if setting and isinstance(problem.get(setting), str | Path):
            problem[setting] = absolute(problem[setting])
    return values
