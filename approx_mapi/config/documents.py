"""Parse YAML and JSON strictly: repeated keys, ambiguous numbers and excessive nesting are errors."""

import json
import re
from typing import Any

import yaml

from approx_mapi.errors import MapiError

MAX_DEPTH = 16
MAX_ITEMS = 200_000
_JSON_COMMENT = re.compile(r"""("(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')|(?<![^\s,{\[])(?://.*|/\*(?s:.*?)(?:\*/|\Z))""")
_Base: Any = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


class _Loader(_Base):
    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise _error_at(key, "a key must be a plain name")
            if key.value in seen:
                raise _error_at(key, f"the key '{key.value}' is repeated")
            seen.add(key.value)
        return super().construct_mapping(node, deep)

    def construct_integer(self, node: yaml.ScalarNode) -> int:
        if ":" in node.value or re.fullmatch(r"[-+]?0[0-9_]+", node.value):
            raise _error_at(node, f"{node.value} is ambiguous; write a plain decimal number, or quote it")
        return self.construct_yaml_int(node)


_Loader.add_constructor("tag:yaml.org,2002:int", _Loader.construct_integer)
_Loader.add_constructor("tag:yaml.org,2002:timestamp", _Loader.construct_yaml_str)
_Loader.add_constructor("tag:yaml.org,2002:python/tuple", _Loader.construct_yaml_seq)  # as yaml.dump writes one
# YAML 1.1 would read 1e-3 as a string.
_EXPONENT = (
    "tag:yaml.org,2002:float",
    re.compile(r"^[-+]?([0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)[eE][-+]?[0-9]+$"),
    "-+.0123456789",
)
_Loader.add_implicit_resolver(*_EXPONENT)


class _Dumper(yaml.SafeDumper):
    def represent_list(self, data: Any) -> yaml.SequenceNode:
        return self.represent_sequence("tag:yaml.org,2002:seq", data, flow_style=True)


_Dumper.add_implicit_resolver(*_EXPONENT)
_Dumper.add_representer(list, _Dumper.represent_list)


def _error_at(node: yaml.Node, problem: str) -> yaml.MarkedYAMLError:
    return yaml.MarkedYAMLError(problem=problem, problem_mark=node.start_mark)


def dump(data: Any) -> str:
    """Return YAML that `parse` reads back as `data`."""
    return yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True)


def parse(text: str, source: str) -> Any:
    """Return the plain data in `text`. Errors name `source` and the line."""
    if re.match(r"(\s*//.*\n)*\s*(/\*|\{)", text):
        text = _json_as_yaml(text)
    try:
        _require_within_limits(text)
        return yaml.load(text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        tabbed = any(re.match(r" *\t", row) for row in text.split("\n")[line : line + 1])
        raise MapiError(
            f"{source}, line {line + 1}: {'indent with spaces, not tabs' if tabbed else error.problem}"
        ) from None
    except (yaml.YAMLError, ValueError, KeyError, AttributeError, IndexError) as error:
        raise MapiError(f"{source}: not valid YAML ({str(error).splitlines()[0][:100]})") from None


def _json_as_yaml(text: str) -> str:
    """Remove what YAML cannot read from JSON: tabs, escaped surrogate pairs, and the comments that editors allow."""
    text = _JSON_COMMENT.sub(lambda match: match[1] or "\n" * match[0].count("\n"), text)
    pairs = re.compile(r"(?<!\\)\\ud[89ab][0-9a-f]{2}\\ud[c-f][0-9a-f]{2}", re.I)
    return pairs.sub(lambda pair: json.loads(f'"{pair[0]}"'), text.replace("\t", " "))


def _require_within_limits(text: str) -> None:
    """Check the document's depth and size, with aliases expanded, before anything is built from it."""
    open_collections: list[tuple[str | None, int]] = []
    sizes: dict[str | None, int] = {}
    items = 0
    for event in yaml.parse(text, _Loader):
        if isinstance(event, yaml.AliasEvent):
            items += sizes.get(event.anchor, MAX_ITEMS)
        elif isinstance(event, yaml.ScalarEvent):
            items, sizes[event.anchor] = items + 1, 1
        elif isinstance(event, yaml.CollectionStartEvent):
            open_collections.append((event.anchor, items))
            items += 1
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = open_collections.pop()
            sizes[anchor] = items - before
        if len(open_collections) > MAX_DEPTH or items > MAX_ITEMS:
            problem = f"past the limit of {MAX_DEPTH} levels of nesting and {MAX_ITEMS:,} items, or an unknown alias"
            raise yaml.MarkedYAMLError(problem=problem, problem_mark=event.start_mark)  # type: ignore[arg-type]
