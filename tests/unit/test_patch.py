"""`cbfgate patch`."""

import subprocess

import pytest

from cbfgate.base import assets
from cbfgate.base.errors import InputError
from cbfgate.firmware import patch
from checkout import LIBRARY, MODULE, contents, make_checkout
from support import cbfgate


@pytest.fixture
def tree(tmp_path):
    return make_checkout(tmp_path / "my px4")


def apply(tree, name):
    patch.write(tree, patch.changes(tree, name))


@pytest.mark.parametrize("name", ["fork", "hardened"])
def test_it_repeats_and_reverts_to_the_byte(tree, name):
    before = contents(tree)
    assert cbfgate("patch", tree, "--filter", name, "--check").returncode == 1
    assert contents(tree) == before
    assert cbfgate("patch", tree, "--filter", name).returncode == 0
    once = contents(tree)
    assert (patch.applied(tree), once != before) == (name, True)
    assert cbfgate("patch", tree).returncode == cbfgate("patch", tree, "--check").returncode == 0
    assert contents(tree) == once
    assert cbfgate("patch", tree, "--revert").returncode == 0
    assert contents(tree) == before


def test_the_timing_patch_only_adds_lines(tree):
    before = contents(tree)
    apply(tree, "hardened")
    apply(tree, "fork")
    for path, old in before.items():
        lines = path.read_bytes().splitlines(keepends=True)
        assert b"".join(line for line in lines if b"added by cbfgate" not in line) == old


@pytest.mark.parametrize(
    ("flags", "is_timed"), [([], False), (["-DCONFIG_ARCH_BOARD_PX4_SITL"], True)]
)
def test_timing_compiles_to_nothing_on_a_board(flags, is_timed):
    source = '#include "timing.hpp"\nCBFGATE_START_TIMING() CBFGATE_REPORT_TIMING(m)'
    command = ["c++", "-E", "-P", "-xc++", *flags, f"-I{assets.PATCH / 'px4'}", "-"]
    done = subprocess.run(command, input=source, capture_output=True, text=True, check=True)
    assert bool(done.stdout.strip()) == is_timed


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        (f"{LIBRARY}/PositionControl.cpp", "_cbf.", "_other.", "0 lines like"),
        (f"{LIBRARY}/PositionControl.cpp", "\t_cbf.", "if (on)\n_cbf.", "statement of its own"),
        (f"{MODULE}/MulticopterPositionControl.cpp", "setKappa", "setNew", "setNew"),
    ],
)
def test_an_unknown_tree_is_left_as_it_is(tree, name, old, new, cause):
    (tree / name).write_text((tree / name).read_text().replace(old, new))
    before = contents(tree)
    with pytest.raises(InputError, match=cause):
        apply(tree, "hardened")
    assert contents(tree) == before


def test_an_edit_to_our_files_is_never_lost(tree):
    apply(tree, "hardened")
    source = tree / patch.OUR_FOLDER / "qp.cpp"
    source.write_text("// mine\n")
    apply(tree, "hardened")
    with pytest.raises(InputError, match="has been edited"):
        apply(tree, None)
    assert source.read_text() == "// mine\n"
