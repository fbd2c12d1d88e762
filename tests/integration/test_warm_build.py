"""However a tree came to be as it is, its build is the one that an empty cache gives."""

import json
import os
import random
import shutil
import subprocess

import pytest

from cbfgate.base import assets, cache
from cbfgate.config.settings import BuildSettings
from cbfgate.firmware.build import Build
from cbfgate.firmware.compiler import CompileError, compile_firmware
from cbfgate.firmware.origin import Origin
from cbfgate.firmware.source import describe_build
from cbfgate.firmware.staging import stage
from cbfgate.firmware.toolchain import Toolchain
from checkout import contents, git
from trap_tree import EDITS, make_trap_tree

SEED = int(os.environ.get("CBFGATE_TEST_SEED", "1"))


@pytest.fixture
def tree(tmp_path):
    return make_trap_tree(tmp_path / "px4", (assets.PACKAGE / "firmware/messages.xml").read_text())


@pytest.fixture
def build(tree, tmp_path, monkeypatch):
    """Builds in the cache of that name, which shares nothing but the toolchain."""
    if not Toolchain.named("compiler").is_installed:
        pytest.skip("needs PX4's build tools: run `cbfgate toolchain compiler`")
    toolchains = cache.root() / "toolchains"

    def in_cache(name="warm"):
        if not (tmp_path / name).exists():
            (tmp_path / name).mkdir()
            (tmp_path / name / "toolchains").symlink_to(toolchains)
        monkeypatch.setenv("CBFGATE_CACHE", str(tmp_path / name))
        staged = stage(Origin(tree, is_named=True), None, BuildSettings(), print)
        return compile_firmware(staged, "tree", print)

    return in_cache


def files_of(folder):
    return {path.relative_to(folder): content for path, content in contents(folder).items()}


def printed(folder):
    return subprocess.check_output([folder / "bin/px4"], text=True).split()


def test_after_any_series_of_changes_the_warm_build_equals_a_clean_one(tree, build, tmp_path):
    def revert(tree, _):
        git(tree, "reset", "--hard")
        git(tree, "clean", "-fd")

    def switch(tree, number):
        git(tree, "add", ".")
        git(tree, "commit", "--allow-empty", "-m", "so far")
        git(tree, "checkout", "-b", f"branch-{number}", chance.choice(commits))
        commits.append(git(tree, "rev-parse", "@{-1}"))

    chance, commits = random.Random(SEED), [git(tree, "rev-parse", "HEAD")]
    steps = [*EDITS.items(), *[("revert", revert), ("switch", switch)] * 2]
    chance.shuffle(steps)
    binaries = {(build() / "bin/px4").read_bytes()}
    for number, (name, step) in enumerate(steps, start=1):
        step(tree, number)
        warm = build()
        assert files_of(warm) == files_of(build("clean")), f"seed {SEED}, step {number}: {name}"
        shutil.rmtree(tmp_path / "clean")
        binaries.add((warm / "bin/px4").read_bytes())
    assert len(binaries) >= len(EDITS) - 1


def test_an_edit_to_code_keeps_the_build_folder_even_through_an_error(tree, build, tmp_path):
    first = build()
    (witness := next(tmp_path.glob("warm/work/*/build")) / "witness").touch()
    (tree / "src/other.cpp").write_text("int other = ;\n")
    with pytest.raises(CompileError, match=r"other\.cpp:1"):
        build()
    EDITS["code"](tree, 7)
    second = build()
    assert (printed(second)[-2], witness.exists()) == ("7", True)
    commits = [
        json.loads((f / "firmware.json").read_text())["built_commit"] for f in (first, second)
    ]
    assert [printed(first)[-1], printed(second)[-1]] == commits
    assert commits[0] != commits[1]
    EDITS["kconfig"](tree, 3)
    assert (printed(build())[1], witness.exists()) == ("3", False)


def test_a_build_vouches_for_its_source_only_as_it_was_built(build):
    folder = build()
    described = describe_build(Build(folder, {}))
    assert "12.4.0" in described["compiler"] or described["toolchain"].startswith("unlocked")
    assert "source_sha256" in described
    before = files_of(folder)
    for name in ("bin/px4", "etc/init.d-posix/rcS"):
        (folder / name).write_text("edited")
        assert "has changed" in describe_build(Build(folder, {}))["source_unknown"]
        assert files_of(build()) == before
    (folder / "firmware.json").write_text(json.dumps({"source_sha256": described["source_sha256"]}))
    assert "earlier cbfgate" in describe_build(Build(folder, {}))["source_unknown"]
