"""Parsing flags, config files and edge lists: the variants that people write, and the errors for invalid input."""

import json
import subprocess
import sys

import pytest
import torch
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

import approx_mapi
from approx_mapi import MapiError
from approx_mapi.config.sources import read_settings
from approx_mapi.problems import Repair
from approx_mapi.storage import catalog
from tests.support import ROOT, SMALL_BUDGET

CONFIG = """problem:
  name: spiders
  height: 4
  walls: [[1, 2]]
fitting:
  learning_rate: 0.001
improvement:
  states: 10000
"""
EDGES = "0 1\n1 2\n2 10\n1 10\n"


def saved(folder, name, text, encoding="utf-8"):
    (folder / name).write_bytes(text.encode(encoding))
    return folder / name


@pytest.mark.parametrize(
    ("flag", "named"),
    [
        ("--problem.spider=3", "did you mean 'problem.spiders'"),
        ("--problem.spiders=0", "problem.spiders"),
        ("--problem.spiders=true", "problem.spiders"),
        ("--problem.spiders=100000", "problem.spiders"),
        ("--problem.spiders=100", "problem.spiders"),
        ("--problem.height=9999", "problem.height"),
        ("--problem.walls=[[10,0]]", "problem.walls"),
        ("--problem.walls=[[0,1],[1,0]]", "problem.walls: they cut cell [0, 0] off"),
        ("--problem.walls=[[0,1]", "--problem.walls"),
        ("--problem.discount=0", "problem.discount"),
        ("--problem.discount=1.5", "problem.discount"),
        ("--problem.discount=.nan", "problem.discount"),
        ("--problem.name=spider", "did you mean 'spiders'"),
        ("--minutes=-1", "minutes"),
        ("--iteration=2", "did you mean '--iterations'"),
        ("--evaluation.states=1e12", "evaluation.states"),
        ("--network.heads=both", "network.heads"),
        ("--device=cuda:99", "device"),
        ("--device=tpu", "device"),
    ],
)
def test_a_bad_setting_is_named_before_any_work(flag, named, refused, tmp_path):
    assert named in refused("train", "spiders", "--out", tmp_path / "run", flag)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("words", "named"),
    [
        ("train spiders", "--out"),
        ("evaluate spidres", "did you mean 'spiders'"),
        ("evaluate spiders --policy network", "checkpoint"),
        ("evaluate spiders --episodes 0", "episodes"),
        ("evaluate missing.ckpt", "cannot read missing.ckpt"),
        ("evaluate spiders-large --policy standard --episodes 2", "5^16"),
        (
            "train repair --out unused --problem.height=40 --problem.width=40 --evaluation.states=1e7",
            "evaluation.states",
        ),
        ("train --resume nowhere", "holds no run"),
    ],
)
def test_a_bad_command_is_named(words, named, refused, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert named in refused(*words.split())


@pytest.mark.parametrize("words", [["presets"], ["train", "--help"]], ids=" ".join)
def test_help_and_presets_do_not_import_torch(words):
    code = f"import sys; sys.modules['torch'] = None; from approx_mapi.cli import main; sys.exit(main({words}))"
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    expected = [path.stem for path in (ROOT / "configs").glob("*.yaml")] if words == ["presets"] else ["--minutes"]
    assert expected and set(expected) <= set(output.split())


def test_a_known_optimum_does_not_follow_to_another_instance(cli):
    assert "gap closed" in cli("evaluate", "spiders-small")
    assert "gap closed" not in cli("evaluate", "spiders-small", "--problem.flies", "3")


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("a b.yml", CONFIG, "utf-8-sig"),
        ("a.yaml", CONFIG.replace("\n", "\r\n"), "utf-16"),
        ("a.yaml", CONFIG, "utf-16-be"),
        ("a.yaml", CONFIG.replace("0.001", "1e-3").replace("10000", "10_000"), "utf-8"),
        ("a.yaml", CONFIG.replace("10000", "1e4").replace("improvement:\n  ", "improvement."), "utf-8"),
        ("a.json", None, "utf-8-sig"),
        ("a.yaml", f"```yaml\n{CONFIG}```\n", "utf-8"),
        ("a.yaml", CONFIG.replace("[[1, 2]]", "[!!python/tuple [1, 2]]"), "utf-8"),
        ("a.json", "// mine\n" + json.dumps(yaml.safe_load(CONFIG), indent=1).replace(",", ", /* a */ // b"), "utf-8"),
    ],
)
def test_configs_as_people_save_them(name, text, encoding, tmp_path):
    clean = read_settings(saved(tmp_path, "clean.yaml", CONFIG))
    assert read_settings(saved(tmp_path, name, text or json.dumps(clean.model_dump(), indent="\t"), encoding)) == clean


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (CONFIG + "fitting: {}\n", "line 9: the key 'fitting' is repeated"),
        ('{"seed": 1,\n "seed": 2}', "line 2: the key 'seed' is repeated"),
        (CONFIG + "improvement.states: 99\n", "repeated"),
        (CONFIG.replace("learning_rate", "learnig_rate"), "did you mean 'fitting.learning_rate'"),
        (CONFIG + "heads: sequential\n", "did you mean 'network.heads'"),
        (CONFIG + "seed: 010\n", "line 9: 010 is ambiguous"),
        (CONFIG + "minutes: 1:30\n", "line 9: 1:30 is ambiguous"),
        (CONFIG.replace("  height", "\theight"), "line 3: indent with spaces"),
        (CONFIG + "seed: !!python/name:os.system\n", "line 9"),
        ("seed: " + "[" * 100_000, "nesting"),
        ("a: &a [*a]", "limit"),
        ("a0: &a0 [1]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(60)), "limit"),
        ("#" * 2**21, "limit"),
        ("", "empty"),
    ],
    ids=lambda text: text[-25:],
)
def test_bad_configs_are_named(text, named, tmp_path):
    with pytest.raises(MapiError, match=named):
        read_settings(saved(tmp_path, "bad.yaml", text))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("source,target\r\n0,1\r\n,\r\n1, 2\r\n2,10\r\n\r\n10,1", "utf-8-sig"),
        ("sep=;\nvon;nach;\n0;1;\n1;2;\n2;10;\n1;10;\n", "utf-16"),
        ("# pipes\n0\t1\n1\t2  # old\n2.0\t10\n1\t10\n10\t1\n", "utf-8"),
        ('from,to\n"hall 2, west",hall 10\nhall 0,hall 1\nhall 1,"hall 2, west"\nhall 1,hall 10\n', "utf-8"),
        ("a b\nb c\nc d\nb d\n", "utf-8"),
        ("0,\t1\n1\t,\t2\n2, \t10\n1\t\t,10\n", "utf-8"),
        ("a;x,b\nb,c\nc,d\nb,d\n", "utf-8"),
        ("a, x;b, x\nb, x;c, x\nc, x;d, x\nb, x;d, x\n", "utf-8"),
    ],
)
def test_edge_lists_as_people_save_them(text, encoding, tmp_path):
    graph = Repair(edges=saved(tmp_path, "my edges.csv", text, encoding)).graph
    assert graph.destinations.tolist() == [[0, 1, 0, 0], [1, 0, 2, 3], [2, 1, 3, 2], [3, 1, 2, 3]]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (EDGES + "2 3 0.5\n", "line 5: expected two nodes"),
        (EDGES + "2 1.5\n", "line 5: a node is"),
        (EDGES + "2 l0\n", "line 5: 'l0' is a name among numbered"),
        ("left right\na b\nb c\n", "line 1: .*header or an edge"),
        ("a b\nB c\na c\n", "line 2: is 'B'"),
        ("a b\nb. c\na c\n", "line 2: is 'b.'"),
        (EDGES + "#REF! 3\n", "line 5: a spreadsheet error"),
        ('a,b\nb,"two\nlines",c\n', "line 2: a quote"),
        ("a b\nb c\0\n", "line 2: .*control character"),
        ("a,b\nb,c\nc\tx,a\n", "line 3: .*control character"),
        ("# nothing\n", "no edges"),
    ],
)
def test_ambiguous_edge_lists_name_the_line(text, named, tmp_path):
    with pytest.raises(MapiError, match=named):
        Repair(edges=saved(tmp_path, "edges.txt", text, "cp1252"))


def test_a_checkpoint_holds_its_graph_and_not_the_path(tmp_path):
    edges = saved(tmp_path, "my edges.txt", EDGES)
    config = saved(tmp_path, "repair.yaml", "problem: {name: repair, robots: 2, edges: my edges.txt, discount: 0.7}")
    approx_mapi.train(config, tmp_path / "run", iterations=1, quiet=True, **SMALL_BUDGET)
    expected = Repair(edges=edges).graph.distance
    edges.unlink()
    assert torch.equal(approx_mapi.load(tmp_path / "run" / "best.ckpt").problem.graph.distance, expected)


SPLICES = st.lists(
    st.tuples(
        st.integers(0, 120),
        st.integers(0, 6),
        st.binary(max_size=3) | st.text("[]{}:,;-&*!#'\"\n\t .019e~", max_size=5).map(str.encode),
    ),
    min_size=1,
    max_size=3,
)


@pytest.mark.parametrize(
    ("text", "read"),
    [(CONFIG, lambda path: catalog.build(read_settings(path))[0]), (EDGES * 6, lambda path: Repair(edges=path))],
    ids=["config", "edges"],
)
@settings(max_examples=400)
@given(splices=SPLICES)
def test_damaged_text_gives_a_problem_or_our_error(text, read, tmp_path_factory, splices):
    data, path = bytearray(text.encode()), tmp_path_factory.getbasetemp() / "fuzzed.txt"
    for place, length, inserted in splices:
        data[place : place + length] = inserted
    path.write_bytes(data)
    try:
        assert read(path).team_size > 0
    except MapiError as error:
        assert len(str(error).splitlines()) == 1
