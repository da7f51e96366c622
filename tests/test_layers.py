"""Each part of the package imports only the layers below it."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter

from approx_mapi import Problem
from tests.support import ROOT

LAYERS = [
    {"errors"},
    {"config"},
    {"runtime"},
    {"contract"},
    {"simulation", "leaves"},
    {"legacy"},
    {"adapters", "features"},
    {"rollout"},
    {"learning", "exact"},
    {"problems"},
    {"storage"},
    {"analysis"},
    {"training"},
    {"cli"},
    {"__init__", "__main__", "gymnasium", "pettingzoo"},
]
HEIGHT = {part: height for height, parts in enumerate(LAYERS) for part in parts}


MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "approx_mapi").rglob("*.py")
}


def imported(module):
    """Yield the package's modules that `module` imports, including function-level and type-only imports."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names if alias.name in MODULES)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from ({name if name in MODULES else node.module for name in names} & MODULES.keys())


def part_of(module):
    return [*module.split("."), "__init__"][1]


def test_imports_point_downwards():
    pairs = {(module, other) for module in MODULES for other in imported(module) if part_of(module) != part_of(other)}
    assert ("approx_mapi.training.run", "approx_mapi.learning.learner") in pairs
    assert not [pair for pair in pairs if HEIGHT[part_of(pair[1])] >= HEIGHT[part_of(pair[0])]]


def test_no_files_import_each_other_in_a_circle():
    order = TopologicalSorter({module: set(imported(module)) for module in MODULES}).static_order()
    assert set(order) == MODULES.keys()


def test_the_settings_and_the_flags_need_no_torch():
    code = "import sys; sys.modules['torch'] = None; from approx_mapi.cli import main; sys.exit(main(['presets']))"
    assert b"spiders" in subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, check=True).stdout


def test_the_learner_knows_no_adapter_and_a_problem_has_no_hooks_for_one():
    learner = [module for module in MODULES if part_of(module) == "learning"]
    assert learner and not [other for module in learner for other in imported(module) if part_of(other) == "adapters"]
    assert not [name for name in vars(Problem) if name.startswith("_") and not name.startswith(("__", "_abc"))]
