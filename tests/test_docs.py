"""Run the code examples in the docs, and check the docs' links and table of settings."""

import json
import re
import shlex
import sys
from types import ModuleType

import pytest

import approx_mapi
from approx_mapi.config.keywords import TrainKeywords
from approx_mapi.config.settings import Settings
from tests.support import ROOT, SMALL_BUDGET

PAGES = [ROOT / "README.md", ROOT / "checkpoints" / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.S)


@pytest.fixture
def tutorial(tmp_path, monkeypatch):
    (tmp_path / "inventory.py").write_text(blocks("docs/own-problem.md", "python")[0])
    (tmp_path / "inventory.yaml").write_text(blocks("docs/own-problem.md", "yaml")[0])
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    sys.modules.pop("inventory", None)


def test_the_tutorial_runs_and_beats_its_base_policy(tutorial, cli):
    assert len((tutorial / "inventory.py").read_text().splitlines()) <= 50
    for line in blocks("docs/own-problem.md", "sh")[0].splitlines():
        cli(*shlex.split(line.replace("--minutes 1", "--iterations 1"))[1:])
    for code in blocks("docs/own-problem.md", "python")[1:]:
        exec(code, {"__name__": "__main__"})
    summary = json.loads((tutorial / "runs" / "inventory" / "summary.json").read_text())
    assert summary["policies"]["network"]["cost"] < 0.9 * summary["policies"]["base"]["cost"]


@pytest.mark.slow
@pytest.mark.parametrize("price", [1000, 0.001])
def test_the_tutorial_learns_at_any_scale_of_costs(price, tutorial):
    policies = approx_mapi.train("inventory.yaml", "run", iterations=1, problem={"price": price}, quiet=True)[
        "policies"
    ]
    assert 10 * price < policies["network"]["cost"] < 0.9 * policies["base"]["cost"]


def test_the_readmes_problem_beats_its_heuristic(tmp_path, monkeypatch):
    train, module, brief = (
        approx_mapi.train,
        ModuleType("readme"),
        SMALL_BUDGET | {"scoring.final_episodes": 50, "scoring.episodes": 8},
    )
    monkeypatch.setattr(approx_mapi, "train", lambda problem, out, minutes: train(problem, out, iterations=2, **brief))
    monkeypatch.setitem(sys.modules, "readme", module)
    monkeypatch.chdir(tmp_path)
    exec(blocks("README.md", "python")[0], vars(module))
    assert module.summary["beats_base"]


@pytest.mark.slow
def test_the_first_page_ends_with_a_deployed_policy_that_beats_its_rule(tmp_path, monkeypatch):
    train, page = approx_mapi.train, ModuleType("first_page")
    brief = SMALL_BUDGET | {"iterations": 8, "rounds": 8, "scoring.episodes": 32, "scoring.final_episodes": 200}
    monkeypatch.setattr(approx_mapi, "train", lambda problem, out, minutes: train(problem, out, **brief))
    monkeypatch.setitem(sys.modules, "first_page", page)
    monkeypatch.chdir(tmp_path)
    exec("".join(blocks("docs/start.md", "python")), vars(page))
    assert page.summary["beats_base"] and page.learned["difference"] < -page.learned["difference_ci95"]
    assert page.exported_orders.tolist() == [page.orders]


def scope_after(page, tmp_path, monkeypatch):
    (tmp_path / "checkpoints").symlink_to(ROOT / "checkpoints")
    monkeypatch.chdir(tmp_path)
    scope = {}
    for code in blocks(page, "python"):
        exec(code, scope)
    return scope


@pytest.mark.slow
def test_the_python_example_of_the_commands_learns(tmp_path, monkeypatch):
    scope = scope_after("docs/commands.md", tmp_path, monkeypatch)
    policies, dataset = scope["summary"]["policies"], scope["dataset"]
    assert policies["network"]["cost"] < policies["base"]["cost"]
    assert dataset.changed > 0 and scope["problem"].flies == 1


def test_the_examples_of_the_exact_solvers_give_what_they_say(tmp_path, monkeypatch):
    scope = scope_after("docs/exact.md", tmp_path, monkeypatch)
    exact, model = scope["exact"], scope["model"]
    values = [float(solver(model).values[0]) for solver in (exact.agent_by_agent_pi, exact.policy_iteration)]
    assert values == pytest.approx([10, 3])
    assert exact.value_iteration(scope["forest"]).policy.tolist() == [[0]] * 3


def test_the_settings_page_agrees_with_the_definitions():
    page = (ROOT / "docs" / "settings.md").read_text()
    for name, field in Settings.leaves():
        assert f"| `{name}` | `{json.dumps(field.default)}` | {field.description} |" in page


def test_every_setting_is_a_typed_keyword():
    assert set(TrainKeywords.__annotations__) == set(Settings.model_fields)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    def exists(file, anchor):
        target = page.parent / file if file else page
        if not (anchor and target.exists()):
            return target.exists()
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
        return anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]

    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text())
    assert [link for link in links if not exists(*link)] == []


def test_the_public_names_all_import():
    assert all(getattr(approx_mapi, name).__name__ == name for name in approx_mapi.__all__)
