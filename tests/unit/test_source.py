"""Which source a tree holds, links and all, and whether a hand-made build is still of it."""

import os
import shutil
import time

import pytest

from cbfgate.base.errors import InputError
from cbfgate.firmware.build import Build
from cbfgate.firmware.source import describe_build, describe_tree
from cbfgate.firmware.staging import Staged, listed_files
from checkout import LIBRARY, MAVLINK, MODULE, git, make_buildable


@pytest.fixture
def tree(tmp_path):
    return make_buildable(tmp_path / "px4", "")


def write(path, text="old"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def digest(tree):
    return describe_tree(tree)["source_sha256"]


@pytest.mark.parametrize("place", [LIBRARY, "src", MAVLINK])
@pytest.mark.parametrize("kept_in", ["../outside", "build/ignored", "vendor"])
@pytest.mark.parametrize("is_folder", [False, True])
def test_what_lies_behind_a_link_is_hashed_and_compiled(tree, place, kept_in, is_folder):
    file = write(tree / kept_in / "inner/code.hpp")
    link = tree / place / "link"
    link.symlink_to(os.path.relpath(tree / kept_in if is_folder else file, link.parent))
    git(link.parent, "add", "link")
    git(link.parent, "commit", "-m", "link")
    before = digest(tree)
    file.write_text("new")
    assert digest(tree) != before
    staged = Staged(listed_files(tree))
    if kept_in == "vendor" and place == "src":  # the copy has both the link and its target
        assert staged.files["src/link"].is_symlink()
    else:
        assert staged.read(f"{place}/link" + "/inner/code.hpp" * is_folder) == b"new"


def test_a_tracked_folder_may_be_replaced_by_a_link(tree, tmp_path):
    before = digest(tree)
    (tree / MODULE).rename(tmp_path / "module")
    (tree / MODULE).symlink_to(tmp_path / "module")
    assert digest(tree) == before
    write(tmp_path / "module/more.cpp")
    assert digest(tree) != before


def test_links_that_lead_nowhere_new_are_harmless_and_an_endless_one_is_named(tree, tmp_path):
    write(tmp_path / "disk/a.o")
    for name, target in {"build": "../disk", "loop": "loop", "gone": "/no", "src/up": ".."}.items():
        (tree / name).symlink_to(target)
    before = digest(tree)
    write(tmp_path / "disk/b.o")
    assert digest(tree) == before
    assert listed_files(tree)["loop"].is_symlink()
    (tree / "all").symlink_to(tmp_path)
    with pytest.raises(InputError, match="a folder that holds it"):
        digest(tree)


@pytest.mark.parametrize("flag", ["--assume-unchanged", "--skip-worktree"])
def test_an_edit_that_git_is_told_to_overlook_counts(tree, flag):
    before, name = digest(tree), git(tree / MAVLINK, "ls-files")
    git(tree / MAVLINK, "update-index", flag, name)
    assert digest(tree) == before
    write(tree / MAVLINK / name)
    assert digest(tree) != before


@pytest.mark.parametrize(
    ("name", "counts"),
    [
        (f"{MODULE}/local_params.c", True),
        ("ROMFS/px4fmu_common/init.d/rc.local", True),
        ("ROMFS/px4fmu_common/init.d/rc.local.orig", False),
        ("src/__pycache__/local.pyc", False),
        ("build/local.hpp", False),
    ],
)
def test_an_ignored_file_counts_if_a_build_would_read_it(tree, name, counts):
    write(tree / ".git/info/exclude", "*local*\n")
    before = digest(tree)
    write(tree / name)
    assert (digest(tree) != before, name in listed_files(tree)) == (counts, counts)


def test_files_in_the_place_of_a_submodule_count(tree):
    before = digest(tree)
    write(tree / "platforms/nuttx/NuttX/nuttx/sched.c")
    assert digest(tree) != before


def tick():
    time.sleep(0.03)  # files are stamped by a coarse clock


@pytest.fixture
def by_hand(tree, tmp_path):
    for name in ("ROMFS/rc", "ROMFS/other", "../older", "../linked/a", "../linked/b", "../file"):
        write(tree / name)
    (tmp_path / "current").symlink_to("file")
    (tree / "src/file.hpp").symlink_to(tmp_path / "current")
    (tree / "src/folder").symlink_to(tmp_path / "linked")
    build = Build(tree / "build/px4_sitl_default", {})
    write(build.folder / "CMakeCache.txt", f"CMAKE_HOME_DIRECTORY:INTERNAL={tree}\n")
    write(build.folder / "src/cmake_install.cmake")
    write(build.binary)
    tick()
    return build


CHANGES = {
    "a script": lambda t: write(t / "ROMFS/rc", "new"),
    "a backdated edit": lambda t: os.utime(write(t / "CMakeLists.txt"), (0, 0)),
    "in a submodule": lambda t: write(t / MAVLINK / "new.xml"),
    "an older file moved in": lambda t: (t / "../older").rename(t / "ROMFS/rc"),
    "an untracked file deleted": lambda t: (t / "ROMFS/rc").unlink(),
    "a folder deleted": lambda t: shutil.rmtree(t / "ROMFS"),
    "a deletion committed": lambda t: (git(t, "rm", "-r", "msg"), git(t, "commit", "-m", "less")),
    "a deletion, then results": lambda t: (shutil.rmtree(t / "msg"), tick(), (t / "out").mkdir()),
    "behind a link": lambda t: write(t / "../file", "new"),
    "deleted behind a link": lambda t: (t / "../linked/a").unlink(),
    "a link turned": lambda t: (
        (t / "../current").unlink(),
        (t / "../current").symlink_to("older"),
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_any_later_change_takes_a_hand_made_builds_source_away(tree, by_hand, change):
    assert describe_build(by_hand)["source_sha256"] == digest(tree)
    CHANGES[change](tree)
    assert "build again" in describe_build(by_hand)["source_unknown"]


def test_results_commits_and_other_builds_leave_it(tree, by_hand):
    write(tree / "results/.gitignore", "*\n")
    write(tree / "build/px4_fmu-v6x/a.o")
    git(tree, "add", ".")
    git(tree, "commit", "-m", "as flown")
    assert describe_build(by_hand)["source_sha256"] == digest(tree)


@pytest.mark.parametrize(("name", "is_known"), [("src/new.cpp", True), ("Kconfig", False)])
def test_a_second_make_is_trusted_for_code_alone(tree, by_hand, name, is_known):
    write(tree / name)
    write(by_hand.binary, "again")
    assert ("source_sha256" in describe_build(by_hand)) == is_known
