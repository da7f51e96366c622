"""Read an edge list in the common hand-written and exported formats: find the header, the columns, then the nodes."""

import re
import unicodedata
from collections import Counter
from contextlib import suppress
from decimal import Decimal
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from approx_mapi.errors import MapiError, unknown
from approx_mapi.problems.fields import MAX_COST
from approx_mapi.problems.repair.cells import NUMBER, Row, other_format, read_rows
from approx_mapi.problems.repair.graph import Node

_ENDS = [
    re.compile(rf"(node[ _.-]?)?({words})([ _.-]?(node|vertex|bus|id|name))*", re.I)
    for words in ("source|target|src|dst", "from|to", "origin|dest|destination", "start|end", "head|tail", "init|term")
]
"""Header words for the two node columns, one pattern for each pair. Words from two different pairs also count."""
_LETTERS = [
    re.compile(pattern, re.I) for pattern in (r"(node|vertex|id)[ _.-]?[012abuv]", "v[12]", "x[12]", "[uv]", "[ij]")
]
"""Numbered or lettered headers for the two node columns, such as node1 and node2, or u and v."""
_INDEX = re.compile(r"|#|unnamed: 0(\.[0-9])?|index|id|no\.?|nr\.?|edge([ _]?id)?", re.I)
_LIKELY_TYPO = re.compile(r"(?=.*[0-9])[0-9lIoO\W]+|(?i:n/?a|nan|-?inf|null|none|<na>)|#.*[!?A]|\W+")
"""Text that, among numbered nodes, is more likely a mistyped or missing number than a name."""
_POINT_DECIMAL, _COMMA_DECIMAL = (
    re.compile(
        rf"\+?(?=[{mark}]?[0-9])([0-9]*|[1-9][0-9]{{0,2}}([{other} '\u202f][0-9]{{3}})+)"
        rf"([{mark}][0-9]*)?([eE][-+]?[0-9]+)?"
    )
    for mark, other in (".,", ",.")
)
"""Numbers with a decimal point and with a decimal comma. The other mark may separate the thousands."""


class EdgeList(NamedTuple):
    edges: list[Any]  # two nodes, and the cost if one was asked for
    ignored: list[str]  # the names of the other columns


def read_edges(path: Path, cost_column: str | int | None = None) -> EdgeList:
    """Read the edges in a file. `cost_column` is a column name, or a column number counted from 1."""
    names, rows = _table(path, read_rows(path))
    ends = _ends(names, rows)
    others = {name or str(place + 1): place for place, name in enumerate(names) if place not in ends}
    if not any(names) and (row := next(filter(_is_split_name, rows), None)):
        raise MapiError(f"{row.where}: expected two nodes, got {row.cells[:6]}; put quotes round a name with spaces")
    edges: list[Any] = _nodes(rows, ends)
    ignored = [name for name, place in others.items() if any(row.cells[place] for row in rows)]
    ignored += {name: None for row in rows for name in row.attributes}
    if cost_column is not None:
        name = _cost_name(path, cost_column, names, ignored)
        cells = [row.cells[others[name]] if name in others else row.attributes.get(name, "") for row in rows]
        edges = [(*edge, cost) for edge, cost in zip(edges, _costs(cells, rows), strict=True)]
        ignored.remove(name)
    return EdgeList(list(dict.fromkeys(edges)), ignored)


def _table(path: Path, lines: list[Row]) -> tuple[list[str], list[Row]]:
    """Return the column names (empty for unnamed columns) and the data rows, each padded to the full width."""
    rows = [row for row in lines if any(row.cells)]
    if not rows:
        raise MapiError(f"{path} lists no edges")
    if all(sum(map(bool, row.cells)) == 2 for row in rows):  # the empty cells are only for alignment
        rows = [row._replace(cells=[cell for cell in row.cells if cell]) for row in rows]
    _refuse_matrix(path, [row.cells for row in rows])
    header, rows = _header(rows)
    if not rows:
        raise MapiError(f"{path} lists no edges")
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    has_row_names = len({row.cells[0] for row in rows}) == len(rows) and all(row.cells[-1] for row in rows)
    if header and len(header) == usual - 1 and has_row_names:  # R writes no header for its row names
        header = ["", *header]
    width = len(header) or max(2, usual)
    least = 2 if header or not any(any(row.cells[2:]) for row in rows) else width
    for row in rows:
        if any(row.cells[width:]) or len(row.cells) < least:
            wanted = "two nodes" if 2 in (width, least) else f"{width} columns, as in the other lines"
            raise MapiError(f"{row.where}: expected {wanted}, got {row.cells[:6]}; start a remark with #")
    rows = [row._replace(cells=(row.cells + [""] * width)[:width]) for row in rows]
    return header or _commented_header(lines, width), rows


def _header(rows: list[Row]) -> tuple[list[str], list[Row]]:
    """Return the header's cells (empty if there is none) and the rows of edges. A title may precede a known header."""
    counts = Counter(cell for row in rows for cell in row.cells)
    for place, row in enumerate(rows[:10]):
        # Concatenated files repeat the header.
        later = [other for other in rows[place + 1 :] if other.cells != row.cells]
        ends = next(iter(_named_ends(row.cells)), None)
        if ends and not {row.cells[end] for end in ends} & {cell for other in later for cell in other.cells}:
            return row.cells, later
        if any(cell and counts[cell] > 1 for cell in row.cells):
            break
    first, later = rows[0].cells, rows[1:]
    numbers = [cell for cell in first if NUMBER.fullmatch(cell)]
    are_names = numbers == [str(place) for place in range(len(numbers))]  # pandas numbers unnamed columns from 0
    # An empty first cell above a filled column is the header of an index.
    if len(first) > 2 and not first[0] and are_names and all(row.cells[0] for row in later):
        return first, later
    # Read as an edge, the row "0 1" would be disconnected from all others, so it is a header.
    if later and are_names and numbers == first and counts["0"] == counts["1"] == 1:
        return first, later
    if not later or any(NUMBER.fullmatch(cell) or counts[cell] > 1 for cell in first[:2]):
        return [], rows
    columns = zip(first[::-1], *(row.cells[::-1] for row in later), strict=False)
    if any(top and not NUMBER.fullmatch(top) and all(map(NUMBER.fullmatch, rest)) for top, *rest in columns):
        return first, later
    raise MapiError(
        f"{rows[0].where}: is {first[:6]} a header or an edge? No other edge meets it. "
        "Head the nodes' columns source and target, or start the line with #"
    )


def _commented_header(lines: list[Row], width: int) -> list[str]:
    """Return the column names in a comment just above the first row, or empty names.

    NumPy writes its header as a comment, and a header whose row-number column is named `#` looks like one.
    """
    rows = [row for row in lines if any(row.cells)]
    comment = next((row.comment for row in lines[: lines.index(rows[0])][-1:]), "")
    is_separated = not rows[0].spaced and re.search(r"[,;\t]", comment)
    cells = re.split(r"[,;\t]" if is_separated else r"\s+", comment.strip().rstrip(",;"))
    names = [cell.strip(' "') for cell in cells]
    if len(names) == width and names[0] == "#" and rows[0].spaced and _named_ends(names):
        if [row.cells[0] for row in rows] not in (
            [str(index + first) for index in range(len(rows))] for first in (0, 1)
        ):
            return [*names[1:], ""]
        raise MapiError(f"{rows[0].where}: does the # above head a column of row numbers? Name that column, such as id")
    if len(names) != width or not is_separated:
        names = re.findall(r"[^\s,;#%]+", comment)
    names = [name.lstrip("#% ") for name in names]
    return names if len(names) == width and _named_ends(names) else [""] * width


def _named_ends(names: list[str]) -> list[tuple[int, int]]:
    """Return the pairs of columns whose names suggest the two nodes of an edge."""
    found = [[place for place, name in enumerate(names) if words.fullmatch(name)] for words in (*_ENDS, *_LETTERS)]
    pairs = [columns for columns in found if len(columns) > 1] or [
        sorted(chain(*matches)) for matches in (found[: len(_ENDS)], found[len(_ENDS) :])
    ]
    return [(pair[0], pair[1]) for pair in pairs if len(pair) > 1]


def _ends(names: list[str], rows: list[Row]) -> tuple[int, int]:
    """Return the two node columns: by name, or else the first two after any leading empty or index columns."""
    if pairs := _named_ends(names):
        return _likeliest(pairs, names, rows)
    places = list(range(len(names)))
    while len(places) > 2:
        is_index = any(names) and _INDEX.fullmatch(names[places[0]])
        if not is_index and any(row.cells[places[0]] for row in rows):
            break
        places.pop(0)
    return places[0], places[1]


def _likeliest(pairs: list[tuple[int, int]], names: list[str], rows: list[Row]) -> tuple[int, int]:
    """Choose among candidate node columns, since `from` and `to` may also hold times of day.

    A first pair named like source and target wins. Otherwise choose the connected graph with the most edges.
    """
    if len(pairs) == 1 or _ENDS[0].fullmatch(names[pairs[0][0]]):
        return pairs[0]
    graphs = {}
    for pair in pairs:
        with suppress(MapiError):
            numbers: dict[Node, int] = {}
            edges = [sorted(numbers.setdefault(node, len(numbers)) for node in edge) for edge in _nodes(rows, pair)]
            links = coo_array((np.ones(len(edges)), np.array(edges).T), (len(numbers),) * 2)
            if connected_components(links, directed=False)[0] == 1:
                graphs[pair] = frozenset(map(tuple, edges))
    best = [pair for pair, edges in graphs.items() if len(edges) == max(map(len, graphs.values()))] or pairs[:1]
    if len({graphs.get(pair) for pair in best}) > 1:
        rivals = " or ".join(f"{names[a]} and {names[b]}" for a, b in best)
        raise MapiError(f"{rows[0].where}: are the nodes in the columns {rivals}? Head them source and target")
    return best[0]


def _is_split_name(row: Row) -> bool:
    """Return whether the cells after the second may be pieces of names that contain spaces."""
    is_number = [bool(NUMBER.fullmatch(cell)) for cell in row.cells]
    return row.spaced and not (all(is_number[:2]) or all(is_number[2:]))


def _refuse_matrix(path: Path, table: list[list[str]]) -> None:
    if len(table) == 2 and len(table[0]) == len(table[1]) > 4 and all(map(NUMBER.fullmatch, table[0] + table[1])):
        raise other_format(path, "an array with a column for each edge")
    for body in (table, [cells[1:] for cells in table[1:]], table[1:]):
        if len(body) > 2 and all(len(cells) == len(body) for cells in body):
            is_zero = [re.fullmatch(r"0?([.,]0*)?(e\+00)?", cells[place]) for place, cells in enumerate(body)]
            if all(is_zero) and (len(body) > 3 or body == [list(column) for column in zip(*body, strict=True)]):
                raise other_format(path, "an adjacency matrix")


def _nodes(rows: list[Row], ends: tuple[int, int]) -> list[tuple[Node, Node]]:
    edges = [(_node(row.cells[ends[0]], row), _node(row.cells[ends[1]], row)) for row in rows]
    numbered = sum(isinstance(node, int) for edge in edges for node in edge) > len(edges)
    spellings: dict[str, Node] = {}
    comments: dict[tuple[Node, Node], str] = {}
    for row, edge in zip(rows, edges, strict=True):
        if edge[0] == edge[1]:
            raise MapiError(f"{row.where}: node {edge[0]!r} is joined to itself")
        may_be_name = isinstance(edge[1], str) and re.match(r"#(\S| [0-9]+$)", row.comment)
        if may_be_name and comments.setdefault(edge, row.comment) != row.comment:
            raise MapiError(f"{row.where}: is {row.comment!r} a remark or part of a name? Put quotes round the name")
        for node in edge:
            if numbered and isinstance(node, str) and _LIKELY_TYPO.fullmatch(node):
                raise MapiError(f"{row.where}: {node!r} is a name among numbered nodes, and looks like a slip")
            if (known := spellings.setdefault(_normalised(str(node)), node)) != node:
                raise MapiError(f"{row.where}: is {node!r} the node {known!r}? Spell each node one way")
    return edges


def _normalised(name: str) -> str:
    """Normalise a name's case, spacing, Unicode form and trailing full stops, where differences are likely typos."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().rstrip(".").split())


def _node(name: str, row: Row) -> Node:
    if not name:
        raise MapiError(f"{row.where}: expected two nodes, got {row.cells[:6]}; start a remark with #")
    if NUMBER.fullmatch(name):
        number = Decimal(name.replace(",", "."))
        if number < 0 or number != number.to_integral() or re.fullmatch(r"[1-9][0-9]{0,2}[.,]000", name):
            raise MapiError(f"{row.where}: a node is a name or a whole number from 0, got {name!r}")
        return int(number) if number < 2**63 else name
    if any(unicodedata.category(character) == "Cc" for character in name):
        raise MapiError(f"{row.where}: the name {name!r} holds a control character")
    return name


def _cost_name(path: Path, column: str | int, names: list[str], spare: list[str]) -> str:
    name = (names[column - 1] or str(column)) if isinstance(column, int) and column <= len(names) else str(column)
    for known in sorted(spare, key=lambda known: known != name):
        if known.casefold() == name.casefold():
            return known
    raise MapiError(f"problem.edge_cost: {path} has an {unknown('column', column, spare)}")


def _costs(cells: list[str], rows: list[Row]) -> list[float]:
    """Parse the costs, deciding from the whole column whether the decimal mark is a point or a comma."""
    commas = any(_COMMA_DECIMAL.fullmatch(cell) and not _POINT_DECIMAL.fullmatch(cell) for cell in cells)
    points = any(_POINT_DECIMAL.fullmatch(cell) and not _COMMA_DECIMAL.fullmatch(cell) for cell in cells)
    costs = []
    for cell, row in zip(cells, rows, strict=True):
        if not (_COMMA_DECIMAL if commas else _POINT_DECIMAL).fullmatch(cell):
            raise MapiError(f"{row.where}: the cost of an edge is a number from 0, like the others, got {cell!r}")
        if "," in cell and not (commas or points):
            raise MapiError(f"{row.where}: is the comma in the cost {cell!r} a decimal one? Write a point, or no comma")
        costs.append(float(re.sub(r"[^0-9eE+,-]" if commas else r"[^0-9eE+.-]", "", cell).replace(",", ".")))
        if costs[-1] > MAX_COST:
            raise MapiError(f"{row.where}: the cost of an edge is at most {MAX_COST:g}, got {cell!r}")
    return costs
