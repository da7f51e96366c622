"""Each part of the package imports only the layers below it."""

import ast
import subprocess
import sys

from tests.support import ROOT

LAYERS = [
    {"errors"},
    {"config"},
    {"core"},
    {"features", "leaves"},
    {"learning", "exact", "problems", "adapters"},
    {"storage"},
    {"analysis"},
    {"training"},
    {"cli"},
    {"__init__", "__main__", "gymnasium", "pettingzoo"},
]
SIDEWAYS = {("problems", "exact")}
"""A built-in problem may bring an exact model of its own."""
HEIGHT = {part: height for height, parts in enumerate(LAYERS) for part in parts}


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            names = ((prefix + alias.name).split(".") for alias in node.names)
            yield from (name[1] for name in names if name[0] == "approx_mapi" and len(name) > 1)


def test_imports_point_downwards():
    faults = []
    for path in (ROOT / "approx_mapi").rglob("*.py"):
        part = path.relative_to(ROOT).parts[1].removesuffix(".py")
        for other in set(imported_parts(path)) - {part}:
            if HEIGHT.get(other, len(LAYERS)) >= HEIGHT[part] and (part, other) not in SIDEWAYS:
                faults.append(f"{path.relative_to(ROOT)} imports {other}")
    assert not faults


def test_the_settings_and_the_flags_need_no_torch():
    code = "import sys; sys.modules['torch'] = None; from approx_mapi.cli import main; sys.exit(main(['presets']))"
    assert b"spiders" in subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, check=True).stdout
