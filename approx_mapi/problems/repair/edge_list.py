"""Read an edge list as people save it from an editor or a spreadsheet."""

import csv
import re
import unicodedata
from pathlib import Path

from approx_mapi.config.files import read_text
from approx_mapi.errors import MapiError
from approx_mapi.problems.repair.graph import Node

_HEADER_WORD = re.compile(
    r"(source|target|from|to|src|dst|dest|destination|origin|start|end|head|tail)([ _-]?(node|id))?", re.I
)
_HEADER_PAIR = re.compile(r"u v|i j|(node|vertex)[ _-]?(1|a|u) (node|vertex)[ _-]?(2|b|v)", re.I)
_WHOLE_NUMBER = re.compile(r"\+?([0-9]{1,18})([.,]0{1,2})?")
_OTHER_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?")


def read_edges(path: Path) -> list[tuple[Node, Node]]:
    """Two nodes a line, split by a comma, a semicolon, a tab or spaces. `#` starts a comment."""
    text = unicodedata.normalize("NFC", read_text(path))
    lines = {number: _content(line, f"{path}, line {number}") for number, line in enumerate(text.split("\n"), 1)}
    # Where a line holds several marks, the file's usual one separates and the others belong to names.
    marks = sorted(";\t,", key=lambda mark: -sum(mark in _outside_quotes(line) for line in lines.values()))
    rows = [(n, fields) for n, line in lines.items() if (fields := _fields(line, marks, f"{path}, line {n}"))]
    for number, fields in rows:
        if len(fields) != 2:
            raise MapiError(f"{path}, line {number}: expected two nodes, got {fields[:6]}; start a remark with #")
    if rows and _is_header(
        rows[0][1], {name for _, fields in rows[1:] for name in fields}, f"{path}, line {rows[0][0]}"
    ):
        rows = rows[1:]
    if not rows:
        raise MapiError(f"{path} lists no edges")
    edges = [(_node(one, f"{path}, line {n}"), _node(other, f"{path}, line {n}")) for n, (one, other) in rows]
    spellings: dict[str, Node] = {}
    numbered = sum(isinstance(node, int) for edge in edges for node in edge) > len(edges)
    for (number, _), edge in zip(rows, edges, strict=True):
        if edge[0] == edge[1]:
            raise MapiError(f"{path}, line {number}: node {edge[0]!r} is joined to itself")
        for node in edge:
            if numbered and isinstance(node, str):
                raise MapiError(f"{path}, line {number}: {node!r} is a name among numbered nodes; use one kind")
            if (known := spellings.setdefault(_loosely(str(node)), node)) != node:
                raise MapiError(f"{path}, line {number}: is {node!r} the node {known!r}? Spell each node one way")
    return edges


def _content(line: str, where: str) -> str:
    """The line without its comment, and without tabs that only pad a comma or a semicolon."""
    if re.match(r"\s*#(REF!|N/A|VALUE!|NAME\?|DIV/0!|NUM!|NULL!)", line):
        raise MapiError(f"{where}: a spreadsheet error stands where a node should")
    line = re.sub(r'("[^"]*")|(?:^|\s)#.*', lambda match: match[1] or "", line).strip()
    if re.fullmatch(r"sep=.?", line):  # Excel's hint
        return ""
    if '"' in _outside_quotes(line):
        raise MapiError(f"{where}: a quote is not closed on its line")
    return re.sub(r'("[^"]*")|(?<!\t)\t+([,;])\t*|([,;]) *\t+', lambda match: match[1] or match[2] or match[3], line)


def _outside_quotes(line: str) -> str:
    return re.sub(r'"[^"]*"', "", line)


def _fields(line: str, marks: list[str], where: str) -> list[str]:
    delimiter = next((mark for mark in marks if mark in _outside_quotes(line)), " ")
    try:
        fields = [field.strip() for field in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
    except csv.Error as error:
        raise MapiError(f"{where}: {error}") from None
    return [field for field in fields if field]


def _is_header(first: list[str], later_names: set[str], where: str) -> bool:
    if any(name in later_names or _WHOLE_NUMBER.fullmatch(name) for name in first):
        return False
    if all(map(_HEADER_WORD.fullmatch, first)):
        return True
    if not later_names:
        return False
    if _HEADER_PAIR.fullmatch(" ".join(first)) or all(map(_WHOLE_NUMBER.fullmatch, later_names)):
        return True
    raise MapiError(f"{where}: is {first} a header or an edge? No other edge meets it. Start a header with #")


def _loosely(name: str) -> str:
    """What is left of a name without the differences that are more likely slips than meant."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().rstrip(".").split())


def _node(name: str, where: str) -> Node:
    if whole := _WHOLE_NUMBER.fullmatch(name):
        return int(whole[1])
    if _OTHER_NUMBER.fullmatch(name):
        raise MapiError(f"{where}: a node is a name or a whole number from 0, got {name!r}")
    if any(unicodedata.category(character) == "Cc" for character in name):
        raise MapiError(f"{where}: the name {name!r} holds a control character")
    return name
