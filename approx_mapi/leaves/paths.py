"""Where a leaf lies in a state: its name, and the Python expression that reaches it."""

import keyword
from functools import lru_cache
from typing import NamedTuple


class Step(NamedTuple):
    how: str
    """`attribute`, `key`, `label`, `index` or `entry` into a record, with `?` if some states lack the field; `item`,
    or `value` of a dict, into a list; `option` or `given` into one of several sorts; `fact` to what is said of these.
    """
    name: str = ""


Path = tuple[Step, ...]


@lru_cache(maxsize=4096)
def name_of(path: Path) -> str:
    """Such as `fleet[*].place`. No two paths of a schema have the same name."""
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
    """Code for the value at `path` below `root`, and True; or else for the nearest value that holds it, and False."""
    code, unless, is_exact = root, [], True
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
            unless.append(f"{code} is None")
        elif (how, name) == ("fact", "is none"):
            code += " is None"
        elif how == "value" and len(path) == place + 1:
            code = f"list({code}.values())"
        elif any(step.how != "item" for step in path[place:]):  # nested lists of plain values are the leaf itself
            is_exact = False
            break
    return f"(None if {' or '.join(unless)} else {code})" if unless else code, is_exact


def rows_of(path: Path, are_entries: bool) -> str:
    """Code for the items at `path`, if they are a list that every state has once."""
    code, is_exact = source_of(path[:-1], "state")
    if not path or not is_exact or any(step.how in ("item", "value", "given") for step in path[:-1]):
        return ""
    return code + (".items()" if are_entries else ".values()" if path[-1].how == "value" else "")
