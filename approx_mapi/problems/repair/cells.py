"""Split the text of a table into cells, detecting its separator, quotes and comments."""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from approx_mapi.config.files import read_text
from approx_mapi.errors import MapiError

NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]{1,3})?")

_FULL_WIDTH = {ord(mark) + 0xFEE0: mark for mark in "0123456789."}
"""Translates the full-width digits and full stop of East Asian keyboards to ASCII."""
_OTHER_FORMATS = {
    "GraphML, GEXF or other XML": r"\s*<[?!a-z]",
    "JSON": r"\s*(\{\s*\"|\[\s*[\[{])",
    "GML": r"((creator|version) .*\n)*\s*graph\s*\[",
    "Graphviz DOT": r"(/[/*].*\n)*\s*(strict\s+)?(di)?graph\b[^\n{]*\s*\{",
    "Pajek": r"(%.*\n)*\s*\*(vertices|network)",
    "Matrix Market": r"%%MatrixMarket",
    "DIMACS": r"(c( .*)?\n)*p [a-z]+ [0-9]+ [0-9]+",
    "GDF": r"nodedef>",
    "UCINET DL": r"dl\s+n\s*=",
    "graph6 or sparse6": r">>(graph|sparse)6<<",
    "LEDA": r"(#.*\n)*LEDA\.GRAPH",
    "EPANET": r"\s*\[(title|junctions)\]",
    "a networkx adjacency list": r"#.*\n# GMT ",
    "a bipartite KONECT list, whose two columns number different nodes": r"% bip\b",
}
_UNSPLITTABLE = re.compile(r'"[^"]*"|(?<![^\s,;])\([^()]*,[^()]*\)|\{.*\}')
"""Text in which separators are ignored: a quoted string, or a networkx tuple such as (0, 1) or attribute dictionary."""
_PADDING = re.compile(r"(?<!\t)\t+(?=[,;])|(?<=[,;]) *\t+")
_COMMENT = re.compile(r"^\s*[#%]|\s#")
_TAG = re.compile(r"((?:^|[,;\t]) *[^\W0-9][^,;\t#]*(?<=\S) )#(?=[0-9]|[A-Za-z][0-9]*\b)")
"""The start of a name such as "Pump #1" or "Pump #A", in which # does not begin a comment."""
_ATTRIBUTE = re.compile(r"""['"]([^'"]*)['"]: (?:np\.\w+\()?([^,(){}]*)""")


class Row(NamedTuple):
    where: str  # the file and the line
    cells: list[str]
    attributes: dict[str, str]  # from a networkx dictionary
    comment: str
    spaced: bool  # whether only whitespace separates the cells


def other_format(path: Path, name: str) -> MapiError:
    return MapiError(
        f"{path} looks like {name}, which is not read. Save the graph as an edge list, "
        "with two nodes a line: as CSV, or with networkx.write_edgelist"
    )


def read_rows(path: Path) -> list[Row]:
    """Return a row for each line that is not blank. A line that is only a comment has no cells."""
    text = unicodedata.normalize("NFC", read_text(path, legacy=True)).translate(_FULL_WIDTH)
    for name, pattern in _OTHER_FORMATS.items():
        if re.match(pattern, text[:2000], re.I):
            raise other_format(path, name)
    lines = [(f"{path}, line {number}", line) for number, line in enumerate(text.split("\n"), 1)]
    masked = [(where, line, _mask(line, where)) for where, line in lines if not re.fullmatch(r"\s*|sep=.?", line)]
    # If a line contains several separators, the file's most common one splits it and the others are part of names.
    separators = sorted(";\t,", key=lambda separator: -sum(separator in mask for _, _, mask in masked))
    return [_row(where, line, mask, separators) for where, line, mask in masked]


def _mask(line: str, where: str) -> str:
    """Return the line up to its comment, with text that must not be split overwritten by x characters."""
    if len(line) > 4096:
        raise MapiError(f"{where}: is too long for an edge; an edge list has two nodes a line")
    if re.match(r"\s*#(REF!|N/A|VALUE!|NAME\?|DIV/0!|NUM!|NULL!)", line):
        raise MapiError(f"{where}: a spreadsheet error stands where a node should")
    mask = _UNSPLITTABLE.sub(lambda match: "x" * len(match[0]), line)
    tagged = _COMMENT.split(_TAG.sub(r"\1x", mask), 1)[0]
    # A name such as "Pump #1" is possible only if the line has a separator other than spaces.
    mask = tagged if re.search(r"[,;\t]", tagged) else _COMMENT.split(mask, 1)[0]
    if '"' in mask:
        raise MapiError(f"{where}: a quote is not closed on its line")
    return _PADDING.sub(lambda match: " " * len(match[0]), mask)


def _row(where: str, line: str, mask: str, separators: list[str]) -> Row:
    numbers = re.match(r"\s*[0-9]+ +[0-9]+\s", mask) and all(map(NUMBER.fullmatch, mask.split()))
    separator = (
        None
        if numbers
        else next((mark for mark in separators if mark in (mask.strip() if mark == "\t" else mask)), None)
    )
    pattern = rf"(?:^|(?<={separator}))[^{separator}]*" if separator else r"\S+"
    cells = [line[slice(*match.span())].strip() for match in re.finditer(pattern, mask)]
    attributes = dict(_ATTRIBUTE.findall(cells.pop())) if len(cells) > 2 and cells[-1].startswith("{") else {}
    cells = [cell[1:-1].replace('""', '"').strip() if re.fullmatch('".*"', cell) else cell for cell in cells]
    return Row(where, cells, attributes, line[len(mask) :].strip(), separator is None)
