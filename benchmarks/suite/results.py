"""A file of results: for each label, an entry for each row."""

import json
from pathlib import Path
from typing import Any

from filelock import FileLock

Results = dict[str, dict[str, dict[str, Any]]]
RECORDED = Path(__file__).with_name("results.json")
ENDS = "start", "reference"
"""The labels that hold the two ends of each row's scale."""


def read(*paths: Path) -> Results:
    """The results of those files that exist. For one label and row, the later file counts."""
    results: Results = {}
    for path in paths:
        for label, entries in (json.loads(path.read_text()) if path.exists() else {}).items():
            results.setdefault(label, {}).update(entries)
    return results


def seed_label(label: str, offset: int) -> str:
    """Return the label under which a column keeps the training seed that comes `offset` after its first."""
    return f"{label}+{offset}" if offset else label


def columns(results: Results) -> list[str]:
    """Return the labels of the trained methods, each once for all its seeds."""
    return list(dict.fromkeys(label.partition("+")[0] for label in results if label not in ENDS))


def of_all_seeds(results: Results, column: str, name: str) -> list[dict[str, Any]]:
    labels = sorted(label for label in results if label.partition("+")[0] == column)
    return [results[label][name] for label in labels if name in results[label]]


def record(path: Path, label: str, name: str, entry: dict[str, Any]) -> None:
    """Add one entry. The file is replaced whole, so an interruption loses nothing that it held."""
    path.parent.mkdir(parents=True, exist_ok=True)
    rounded = {key: float(f"{value:.6g}") if isinstance(value, float) else value for key, value in entry.items()}
    with FileLock(path.with_suffix(".lock")):
        results = read(path)
        results.setdefault(label, {})[name] = rounded
        draft = path.with_suffix(".draft")
        draft.write_text(_with_a_line_for_each_entry(results))
        draft.replace(path)


def _with_a_line_for_each_entry(results: Results) -> str:
    blocks = []
    for label, entries in results.items():
        lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in sorted(entries.items()))
        blocks.append(f"{json.dumps(label)}: {{\n{lines}\n}}")
    return "{\n" + ",\n".join(blocks) + "\n}\n"
