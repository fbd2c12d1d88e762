"""The manual's examples work, and its links lead somewhere.

A block is a file if a name follows its language. A plain `sh` block is run; in one with a further
word, each command is only parsed.
"""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import typer

from cbfgate.commands.cli import app
from cbfgate.config.settings import Settings, load_settings
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def parse(words):
    if words[0] == "cbfgate":
        arguments = words[2 : words.index("&&") if "&&" in words else None]
        typer.main.get_command(app).commands[words[1]].make_context(words[1], arguments)
    elif words[0] == "make" and words[1] != "-C":
        assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_and_links(page, tmp_path):
    text = page.read_text()
    env = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    for language, note, body in re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", text, re.M | re.S):
        if language != "sh" and note:
            (tmp_path / note).write_text(body)
        for line in body.splitlines() if language == "sh" else ():
            parse(words := shlex.split(line, comments=True))
            if not note:
                done = subprocess.run(words, cwd=tmp_path, env=env, capture_output=True, text=True)
                assert done.returncode == line.endswith("# exits 1"), done.stdout + done.stderr
    if (tmp_path / "cbfgate.toml").exists():
        assert load_settings(tmp_path / "cbfgate.toml") == Settings()
    for file, anchor in re.findall(r"\]\((?!https:)([^)#]+)#?([^)]*)\)", text):
        headings = re.findall(rb"^#+ (.*)", (page.parent / file).read_bytes(), re.M)
        slugs = (re.sub(rb"[^\w -]", b"", h.lower()).replace(b" ", b"-") for h in headings)
        assert anchor.encode() in [b"", *slugs]
