"""The path from a state to one of its leaves, as a name and as a Python expression."""

import keyword
from functools import lru_cache
from typing import NamedTuple


class Step(NamedTuple):
    how: str
    """The type of access. Into a record: `attribute`, `key`, `label`, `index` or `entry`, with `?` appended if some
    states lack the field. Into a list: `item`, or `value` for a dict. Into a union: `option`, or `given` if the only
    alternative is None. `fact` leads to a derived column, such as a count or a presence flag.
    """
    name: str = ""


Path = tuple[Step, ...]


@lru_cache(maxsize=4096)
def name_of(path: Path) -> str:
    """Return the path's name, such as `fleet[*].place`. Names are unique within a schema."""
    name = "".join(map(_text, path))
    return name[1:] if name[:1] == "." else f"state{name}"


def _text(step: Step) -> str:
    how, name = step.how.rstrip("?"), step.name
    if how in ("item", "value", "given"):
        return "" if how == "given" else "[*]"
    if how in ("fact", "option"):
        return f" ({name})"
    return f"[{name}]" if how == "index" else f".{name}" if name.isidentifier() else f"[{name!r}]"


def source_of(path: Path, root: str) -> tuple[str, bool]:
    """Return code for the value at `path` below `root`, and whether that code is exact.

    If no expression reaches the value, the code gives the nearest value that contains it.
    """
    code, none_checks, is_exact = root, [], True
    for place, (how, name) in enumerate(path):
        if how == "attribute" and name.isidentifier() and not keyword.iskeyword(name):
            code += f".{name}"
        elif how.startswith("attribute"):
            code = f"getattr({code}, {name!r}, None)"
        elif how in ("key", "key?"):
            code += f"[{name!r}]" if how == "key" else f".get({name!r})"
        elif how in ("index", "entry"):
            code += f"[{name if how == 'index' else int(name == 'value')}]"
        elif how == "given":
            none_checks.append(f"{code} is None")
        elif (how, name) == ("fact", "is none"):
            code += " is None"
        elif how == "value" and len(path) == place + 1:
            code = f"list({code}.values())"
        elif any(step.how != "item" for step in path[place:]):  # nested lists of plain values form a single leaf
            is_exact = False
            break
    return f"(None if {' or '.join(none_checks)} else {code})" if none_checks else code, is_exact


def rows_of(path: Path, are_entries: bool) -> str:
    """Return code that iterates over the items at `path`, or "" unless every state has exactly one such list."""
    code, is_exact = source_of(path[:-1], "state")
    if not path or not is_exact or any(step.how in ("item", "value", "given") for step in path[:-1]):
        return ""
    return code + (".items()" if are_entries else ".values()" if path[-1].how == "value" else "")
