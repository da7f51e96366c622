"""From the text of a table to its cells, however it is separated, quoted and commented."""

import re
import unicodedata
from pathlib import Path
from typing import NamedTuple

from approx_mapi.config.files import read_text
from approx_mapi.errors import MapiError

NUMBER = re.compile(r"[-+]?([0-9]+[.,]?[0-9]*|[.,][0-9]+)([eE][-+]?[0-9]{1,3})?")

_FULL_WIDTH = {ord(mark) + 0xFEE0: mark for mark in "0123456789."}
"""As East Asian keyboards type them."""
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
_WHOLE = re.compile(r'"[^"]*"|(?<![^\s,;])\([^()]*,[^()]*\)|\{.*\}')
"""No separator counts inside quotes, a tuple such as networkx's (0, 1), or its dictionary of attributes."""
_PADDING = re.compile(r"(?<!\t)\t+(?=[,;])|(?<=[,;]) *\t+")
_COMMENT = re.compile(r"^\s*[#%]|\s#")
_TAG = re.compile(r"((?:^|[,;\t]) *[^\W0-9][^,;\t#]*(?<=\S) )#(?=[0-9]|[A-Za-z][0-9]*\b)")
"""The start of a name such as Pump #1 or Pump #A, which holds no comment."""
_ATTRIBUTE = re.compile(r"""['"]([^'"]*)['"]: (?:np\.\w+\()?([^,(){}]*)""")


class Row(NamedTuple):
    where: str  # the file and the line
    cells: list[str]
    attributes: dict[str, str]  # from a networkx dictionary
    comment: str
    spaced: bool  # separated by nothing but spaces


def other_format(path: Path, name: str) -> MapiError:
    return MapiError(
        f"{path} looks like {name}, which is not read. Save the graph as an edge list, "
        "with two nodes a line: as CSV, or with networkx.write_edgelist"
    )


def read_rows(path: Path) -> list[Row]:
    """A row for each line that is not blank. One that is only a comment has no cells."""
    text = unicodedata.normalize("NFC", read_text(path, legacy=True)).translate(_FULL_WIDTH)
    for name, pattern in _OTHER_FORMATS.items():
        if re.match(pattern, text[:2000], re.I):
            raise other_format(path, name)
    lines = [(f"{path}, line {number}", line) for number, line in enumerate(text.split("\n"), 1)]
    masked = [(where, line, _mask(line, where)) for where, line in lines if not re.fullmatch(r"\s*|sep=.?", line)]
    # Where a line holds several marks, the file's usual one separates and the others belong to names.
    marks = sorted(";\t,", key=lambda mark: -sum(mark in mask for _, _, mask in masked))
    return [_row(where, line, mask, marks) for where, line, mask in masked]


def _mask(line: str, where: str) -> str:
    """The line up to its comment, with x in place of whatever must not be split."""
    if len(line) > 4096:
        raise MapiError(f"{where}: is too long for an edge; an edge list has two nodes a line")
    if re.match(r"\s*#(REF!|N/A|VALUE!|NAME\?|DIV/0!|NUM!|NULL!)", line):
        raise MapiError(f"{where}: a spreadsheet error stands where a node should")
    mask = _WHOLE.sub(lambda match: "x" * len(match[0]), line)
    tagged = _COMMENT.split(_TAG.sub(r"\1x", mask), 1)[0]
    mask = tagged if re.search(r"[,;\t]", tagged) else _COMMENT.split(mask, 1)[0]  # spaces split no such name
    if '"' in mask:
        raise MapiError(f"{where}: a quote is not closed on its line")
    return _PADDING.sub(lambda match: " " * len(match[0]), mask)


def _row(where: str, line: str, mask: str, marks: list[str]) -> Row:
    numbers = re.match(r"\s*[0-9]+ +[0-9]+\s", mask) and all(map(NUMBER.fullmatch, mask.split()))
    mark = None if numbers else next((mark for mark in marks if mark in (mask.strip() if mark == "\t" else mask)), None)
    pattern = rf"(?:^|(?<={mark}))[^{mark}]*" if mark else r"\S+"
    cells = [line[slice(*match.span())].strip() for match in re.finditer(pattern, mask)]
    attributes = dict(_ATTRIBUTE.findall(cells.pop())) if len(cells) > 2 and cells[-1].startswith("{") else {}
    cells = [cell[1:-1].replace('""', '"').strip() if re.fullmatch('".*"', cell) else cell for cell in cells]
    return Row(where, cells, attributes, line[len(mask) :].strip(), mark is None)
