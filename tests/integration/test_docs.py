"""The manual's examples work, and its links lead somewhere.

A block is a file if a name follows its language. A plain `sh` block is run; in one with a further
word, each command is only parsed. A `text output` block must end as the last command's output did.
"""

import os
import re
import runpy
import shlex
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import pytest
import typer

import cbfgate
from cbfgate.commands.cli import app
from cbfgate.config.settings import Settings, load_settings
from cbfgate.filters import registry
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+) ?(\S*)\n(.*?)^```", re.M | re.S)


def parse(words):
    words = words[1:] if words[0].startswith("PX4_DIR=") else words
    if words[0] == "cbfgate" and words[1] != "--version":
        arguments = words[2 : words.index("&&") if "&&" in words else None]
        typer.main.get_command(app).commands[words[1]].make_context(words[1], arguments)
    elif words[0] == "make" and words[1] != "-C":
        assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path):
    text = page.read_text()
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    printed = ""
    for language, note, body in BLOCK.findall(text):
        if note == "output":
            assert body.splitlines()[-1] == printed.splitlines()[-1]
        elif language != "sh" and note:
            (tmp_path / note).write_text(body)
        for line in body.splitlines() if language == "sh" else ():
            parse(words := shlex.split(line, comments=True))
            if not note:
                done = subprocess.run(words, cwd=tmp_path, env=env, capture_output=True, text=True)
                assert done.returncode == line.endswith("# exits 1"), done.stdout + done.stderr
                printed = done.stdout
    if (tmp_path / "cbfgate.toml").exists():
        assert load_settings(tmp_path / "cbfgate.toml") == Settings()
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / file if file else page
        headings = re.findall(rb"^#+ (.*)", target.read_bytes(), re.M)
        slugs = (re.sub(rb"[^\w -]", b"", h.lower()).replace(b" ", b"-") for h in headings)
        assert anchor.encode() in [b"", *slugs]


def test_every_page_is_in_one_part_of_the_manual_and_says_which():
    parts = re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", (ROOT / "docs/README.md").read_text(), re.M)
    listed = [(file, part) for part, rows in parts for file in re.findall(r"\((\S+\.md)\)", rows)]
    assert sorted(file for file, _ in listed) == [p.name for p in PAGES if p.name != "README.md"]
    for file, part in listed:
        assert (ROOT / "docs" / file).read_text().startswith(f"[Manual](README.md) / {part}\n"), (
            file
        )


def test_the_reference_of_commands_is_what_make_docs_writes():
    script = runpy.run_path(str(ROOT / "ci/command_reference.py"))
    assert script["PAGE"].read_text() == script["page"]()


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "reference.md").read_text()
    assert [name for name in cbfgate.__all__ if not re.search(rf"`{name}[`(]", text)] == []


def test_the_example_filters_load_and_are_told_apart(tmp_path, monkeypatch):
    """With no cost on its slack, the authors' QP is the manual's projection."""
    for name in ("_known", "_loaded", "_files"):
        monkeypatch.setattr(registry, name, dict(getattr(registry, name)))
    monkeypatch.setattr(registry.parameter_names, "adopt", lambda names: None)
    filters = {}
    for language, note, body in BLOCK.findall((ROOT / "docs" / "own-filter.md").read_text()):
        if language == "python":
            (tmp_path / note).write_text(body)
            kind = re.findall(r"^class (\w+)", body, re.M)[0]
            filters[kind] = registry.named(f"{tmp_path / note}:{kind}")
    assert [*filters["Outcomes"].not_judged()] == [*filters["Guard"].not_judged()] == ["agreement"]

    flight = ["fly", "--world", "wall", "--speed", "2", "--param", "CBF_FOV_SLACK=0"]
    subprocess.run([sys.executable, "-m", "cbfgate", *flight], cwd=tmp_path, capture_output=True)
    record = cbfgate.load_record(next(tmp_path.glob("results/flights/*")))
    for name, verdict in (("Projection", "pass"), ("Linear", "fail")):
        renamed = replace(record, header=record.header.model_copy(update={"filter": name}))
        assert cbfgate.judge(renamed).checks["agreement"].verdict == verdict
