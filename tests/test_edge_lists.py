"""Reading edge lists in common tools' default formats, and the messages and errors that result."""

import bz2
import gzip
import io
import json
import lzma
import pickle

import numpy as np
import pytest
import torch

import approx_mapi
from approx_mapi import MapiError
from approx_mapi.config.sources import read_settings
from approx_mapi.problems import Repair
from approx_mapi.problems.repair.edge_list import read_edges

KITE = [[0, 1, 0, 0], [1, 0, 2, 3], [2, 1, 3, 2], [3, 1, 2, 3]]
"""Each control's destination [nodes, controls], counted from 0, in the graph with the edges 1-2, 2-3, 3-4 and 2-4."""
EDGES = [(1, 2, 5), (2, 3, 1), (3, 4, 2), (2, 4, 7)]


def lines(header, row):
    """Return `header` and a `row` per edge. {0} and {1} are its nodes, {2} its cost, {i} its index and {n} is i + 1."""
    return header + "".join(row.format(*edge, i=place, n=place + 1) + "\n" for place, edge in enumerate(EDGES))


def from_numpy(save, array, **options):
    save(buffer := io.BytesIO(), array, **options)
    return buffer.getvalue()


def saved(folder, content):
    (folder / "edges").write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / "edges"


PLAIN = {
    "networkx": lines("", "{0} {1} {{}}"),
    "networkx-grid": lines("", "(0, {0}) (0, {1}) {{}}"),
    "pandas": lines(",source,target\n", "{i},{0},{1}"),
    "pandas-array": lines(",0,1\n", "{i},{0},{1}"),
    "pandas-no-index": lines("0,1\n", "n{0},n{1}"),
    "pandas-tabs": lines("\t0\t1\n", "{i}\t{0}\t{1}"),
    "pandas-twice": lines(",Unnamed: 0,a,b\n", "{i},{i},{0},{1}"),
    "konect": lines("% sym unweighted\n% 4 4 4\n", "{0} {1} "),
    "snap": lines("# Nodes: 4 Edges: 4\n# FromNodeId\tToNodeId\n", "{0}\t{1}"),
    "r-csv": lines('"","V1","V2"\n', '"{n}",{0},{1}'),
    "r-table": lines('"V1" "V2"\n', '"{n}" "hall {0}" "hall {1}"'),
    "r-table-own-names": lines('"von" "nach"\n', '"{n}" {0} {1}'),
    "r-exponent": lines('"from" "to"\n', "{0}e+05 {1}e+05"),
    "numpy": from_numpy(np.savetxt, np.array(EDGES)[:, :2]),
    "numpy-fixed": from_numpy(np.savetxt, np.array(EDGES)[:, :2], fmt="%f", delimiter=","),
    "hashes": lines("from,to\n", "Pump #{0},Pump #{1}  # a remark"),
    "hashes-last": "A,Pump #1\nPump #1,Pump #2\nPump #2,Pump #3\nPump #1,Pump #3 #old\n",
    "reservoir": "Node1,Node2\n10,11\n11,12\n12,Lake\n11,Lake\n",
    "title": lines("The pipes of the north wing\n\nfrom,to\n", "{0},{1}"),
    "full-width": lines("", "{0},{1}").replace("2", "\uff12", 1),
    "margin": lines(",,from,to,\n", ",,{0},{1},"),
    "windows": lines("", "café{0};café{1}").encode("cp1252"),
    "gzip": gzip.compress(lines("", "{0} {1} {{}}").encode()),
    "bzip2": bz2.compress(lines("", "{0} {1}").encode()),
    "xz": lzma.compress(lines("", "{0} {1}").encode("utf-16")),
}
WEIGHTED = {
    "networkx": (lines("", "{0} {1} {{'colour': '#f00, dark', 'weight': {2}}}"), "weight"),
    "networkx-numpy": (lines("", "n{0},n{1},{{'weight': np.float64({2}.0), 'age': 3}}"), "weight"),
    "networkx-weighted": (lines("", "n{0} n{1} {2}.0"), 3),
    "pandas": (lines(",length,source,target\n", "{i},{2},{0},{1}"), "length"),
    "gephi": (lines("Source,Target,Type,Id,Label,timeset,Weight\n", "{0},{1},Undirected,{i},,,{2}.0"), "weight"),
    "gephi-number": (lines("Source,Target,Type,Id,Label,timeset,Weight\n", "{0},{1},Undirected,{i},,,{2}.0"), 7),
    "konect": (lines("% sym positive\n", "{0} {1}\t{2} 1234567{i}"), 3),
    "r-csv2": (lines('"";"from";"to";"km"\n', '"{n}";"h{0}";"h{1}";{2},0'), "km"),
    "own-names": (lines("id;von;nach;km\n", "P{n};h{0};h{1};{2}"), "km"),
    "numpy": (from_numpy(np.savetxt, np.array(EDGES), header="u v km"), "km"),
}


@pytest.mark.parametrize("tool", PLAIN)
def test_plain_lists(tool, tmp_path):
    assert Repair(edges=saved(tmp_path, PLAIN[tool])).graph.destinations.tolist() == KITE


@pytest.mark.parametrize("tool", WEIGHTED)
def test_a_column_is_ignored_or_is_the_cost(tool, tmp_path):
    content, column = WEIGHTED[tool]
    free, priced = (
        Repair(edges=saved(tmp_path, content), edge_cost=cost_column).graph for cost_column in (None, column)
    )
    assert free.destinations.tolist() == priced.destinations.tolist() == KITE
    assert not free.tolls.any()
    assert priced.tolls.tolist() == [[0, 5, 0, 0], [0, 5, 1, 7], [0, 1, 2, 0], [0, 7, 2, 0]]


RING = np.roll(np.eye(5), 1, 0) + np.roll(np.eye(5), -1, 0)


@pytest.mark.parametrize(
    ("content", "named"),
    [
        ("<?xml version='1.0'?>\n<graphml>", "GraphML"),
        ("graph [\n  node [\n", "GML"),
        ("strict graph G {\n1 -- 2;\n}", "DOT"),
        ("*vertices 2\n1 a\n2 b\n*edges\n1 2\n", "Pajek"),
        ("%%MatrixMarket matrix coordinate pattern symmetric\n3 3 2\n2 1\n3 2\n", "Matrix Market"),
        ('{"nodes": [], "links": []}', "JSON"),
        ("#-c\n# GMT Mon Jan  1 00:00:00 2024\n# \n0 1 2\n1 2 3\n", "adjacency list"),
        ("% bip unweighted\n1 2\n2 3\n", "bipartite"),
        (from_numpy(np.savetxt, RING), "adjacency matrix"),
        (",a,b,c\na,0,1,1\nb,1,0,0\nc,1,0,0\n", "adjacency matrix"),
        (from_numpy(np.savetxt, np.argwhere(RING).T, fmt="%d"), "a column for each edge"),
        (from_numpy(np.save, RING), "NumPy"),
        (from_numpy(np.savez, RING), "zip"),
        (pickle.dumps(EDGES), "pickle"),
        (gzip.compress(b"1 2\n" * 10**6), "limit"),
        (gzip.compress(b"1 2\n2 3\n")[:-9], "cut short"),
        ("hall 1 hall 2\nhall 2 hall 3\n", "line 1: .*quotes"),
        ("Tank,Pump #north\nTank,Pump #south\n", "line 2: .*part of a name"),
        ("0 1 2 3\n1 2\n2 3\n", "line 1: expected two nodes"),
        (",1\n1,2\n2,3\n", "line 1: expected two nodes"),
        ("1,2\n2,3\n3,NA\n", "line 3: 'NA'"),
        ("source,target\n1,2\n2,\n", "line 3: expected two nodes"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_what_is_not_read_is_named(content, named, tmp_path):
    with pytest.raises(MapiError, match=named):
        Repair(edges=saved(tmp_path, content))


@pytest.mark.parametrize(
    ("content", "column", "named"),
    [
        ("from,to,length\n1,2,3\n", "lenght", "did you mean 'length'"),
        ("from,to,length\n1,2,3\n", 1, "choose from: length"),
        ("from,to,length\n1,2,3\n2,3,\n", "length", "line 3: the cost"),
        ("from,to,length\n1,2,-3\n", "length", "line 2: the cost"),
        ("from;to;length\n1;2;1,500\n", "length", "line 2: is the comma"),
        ("from,to,length\n1,2,3\n2,1,4\n", "length", "two costs"),
    ],
)
def test_bad_costs_are_named(content, column, named, tmp_path):
    with pytest.raises(MapiError, match=named):
        Repair(edges=saved(tmp_path, content), edge_cost=column)


@pytest.mark.parametrize(
    "cells", [("1,200.5", "1,125"), ("1.200,5", "1.125"), ("1 200,5", "1125"), ("1200.5", "1.125e3")]
)
def test_costs_may_have_either_decimal_mark(cells, tmp_path):
    path = saved(tmp_path, "a;b;{}\nb;c;{}\n".format(*cells))
    assert Repair(edges=path, edge_cost=3).edges == [("a", "b", 1200.5), ("b", "c", 1125)]


def test_robots_pay_for_the_edges_that_they_cross_and_see_the_price():
    priced, free = Repair(3, edges=EDGES), Repair(3, edges=[edge[:2] for edge in EDGES])
    state = priced.state_from(robots=[[0, 1, 1]], beliefs=torch.eye(5)[[0, 0, 2, 0]][None])
    costs = [float(problem.step(state, torch.tensor([[1, 3, 0]]), torch.rand(1, 4))[1]) for problem in (free, priced)]
    assert costs == [1, 1 + 5 + 7]
    assert priced.features(state)[0, 1, :, -3].expm1().tolist() == pytest.approx([0, 5, 1, 7])
    approx_mapi.check(priced)


def test_one_line_says_what_was_read(tmp_path, capsys):
    path = saved(tmp_path, WEIGHTED["gephi"][0] + "2,1,Undirected,4,,,5.0\n")
    Repair(edges=path, edge_cost="Weight")
    assert capsys.readouterr() == ("", f"Read {path}: 4 nodes, 4 edges; columns ignored: Type, Id\n")


def test_that_line_stays_out_of_json_and_of_refusals(tmp_path, cli, refused):
    flag = f"--problem.edges={saved(tmp_path, PLAIN['pandas'])}"
    assert json.loads(cli("evaluate", "repair", flag, "--episodes=2", "--json"))["episodes"] == 2
    assert "infinitely many" in refused("solve", "repair", flag)


def test_a_legacy_code_page_is_harmless_only_in_a_configs_comments(tmp_path):
    assert read_settings(saved(tmp_path, "seed: 3  # café\n".encode("cp1252"))).seed == 3
    with pytest.raises(MapiError, match="line 2: this is not UTF-8"):
        read_settings(saved(tmp_path, "seed: 3\nwarm_start: café.ckpt\n".encode("cp1252")))


@pytest.mark.parametrize(
    "text",
    [
        "#,from,to\n1,20,30\n2,30,40\n3,40,1\n",
        "#\tsource\ttarget\n1\t20\t30\n2\t30\t40\n3\t40\t1\n",
        "# id from to\n1 20 30\n2 30 40\n3 40 1\n",
        "# from to\n20 30 5\n30 40 5\n40 1 7\n",
        "u,v,start,end\n20,30,8,12\n30,40,8,17\n40,1,8,12\n",
        "from,to,node1,node2\n8:00,9:00,20,30\n10:00,11:00,30,40\n12:00,13:00,40,1\n",
    ],
)
def test_the_nodes_are_not_read_from_numbers_of_rows_or_hours(text, tmp_path):
    (tmp_path / "site.csv").write_text(text)
    assert read_edges(tmp_path / "site.csv").edges == [(20, 30), (30, 40), (40, 1)]


@pytest.mark.parametrize("text", ["# from to\n1 20 30\n2 30 40\n", "u,v,from,to\n1,2,8,12\n2,3,8,17\n3,4,8,9\n"])
def test_columns_that_could_be_either_are_asked_about(text, tmp_path):
    (tmp_path / "site.csv").write_text(text)
    with pytest.raises(MapiError, match="column"):
        read_edges(tmp_path / "site.csv")
