"""What has been released keeps working: module paths, names, arguments and flags."""

import ast
import functools
import importlib
import inspect
import json
import re
import subprocess
import sys

import pytest
import typer

import cbfgate
from cbfgate.base.moved import MOVED
from cbfgate.commands.cli import app
from support import ROOT

# For each module of format 1, its public names, with the arguments of those that can be called.
NAMES = json.loads((ROOT / "tests" / "data" / "released-names.json").read_text())
FLAGS = json.loads((ROOT / "tests" / "data" / "released-flags.json").read_text())


@pytest.mark.parametrize("path", NAMES)
def test_a_released_module_has_its_names_and_arguments(path):
    module = importlib.import_module(path)
    for name, released in NAMES[path].items():
        thing = functools.reduce(getattr, name.split("."), module)
        if released is None:
            continue
        now = {k: p for k, p in inspect.signature(thing).parameters.items() if k != "self"}
        in_order = [argument for argument in released if argument[0] != "*"]
        assert list(now)[: len(in_order)] == in_order, name
        old = {argument.lstrip("*") for argument in released}
        assert old <= now.keys(), name
        for added in (now[key] for key in now.keys() - old):
            variadic = added.kind in (added.VAR_POSITIONAL, added.VAR_KEYWORD)
            assert variadic or added.default is not added.empty, name


@pytest.mark.parametrize("command", FLAGS)
def test_a_released_command_has_its_flags(command):
    parameters = typer.main.get_command(app).commands[command].params
    assert set(FLAGS[command]) <= {flag for parameter in parameters for flag in parameter.opts}


def test_an_old_path_gives_the_very_same_module():
    for old in (key for key in MOVED if ":" not in key):
        new = importlib.import_module(f"cbfgate.{MOVED[old]}")
        assert importlib.import_module(f"cbfgate.{old}") is new


def test_the_face_loads_nothing_until_it_is_used():
    script = (
        "import sys, cbfgate.plugin\n"
        "assert not {'numpy', 'mavsdk', 'pydantic'} & set(sys.modules)\n"
        "from cbfgate import errors, velocity\n"
        "assert 'mavsdk' not in sys.modules\n"
        "from cbfgate import *\n"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_shipped_scenarios_and_examples_use_the_face_alone():
    sources = [path.read_text() for path in (ROOT / "tests" / "scenarios").glob("*.py")]
    for page in (ROOT / "docs").glob("*.md"):
        sources += re.findall(r"^```python.*?\n(.*?)^```", page.read_text(), re.M | re.S)
    imports = [n for s in sources for n in ast.walk(ast.parse(s)) if isinstance(n, ast.ImportFrom)]
    ours = [node for node in imports if node.module.startswith("cbfgate")]
    assert {node.module for node in ours} == {"cbfgate"}
    assert {alias.name for node in ours for alias in node.names} <= set(cbfgate.__all__)


def test_a_name_that_has_moved_is_still_there():
    for path, _, name in (key.partition(":") for key in MOVED if ":" in key):
        assert callable(getattr(importlib.import_module(f"cbfgate.{path}"), name))


def test_no_file_imports_a_name_that_another_keeps_to_itself():
    package = ROOT / "harness"
    imported = [
        f"{path.name}: {alias.name}"
        for path in package.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
        if alias.name.startswith("_") and alias.name != "_native"
        if not list((package / node.module.replace(".", "/")).glob(f"{alias.name}*"))
    ]
    assert imported == []
