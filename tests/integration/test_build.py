"""`cbfgate build` up to the compiler, on a tiny tree, and what a run does with named firmware."""

import subprocess

import pytest

from cbfgate.base import assets
from cbfgate.base.errors import InputError
from cbfgate.config.settings import BuildSettings, SubmodulePin, load_settings
from cbfgate.firmware import dialect, marks, origin
from cbfgate.firmware.mutants import with_mutants
from cbfgate.firmware.origin import Origin
from cbfgate.firmware.probes import with_probes
from cbfgate.firmware.sitl import BOARD_FILE
from cbfgate.firmware.staging import stage
from cbfgate.verdict.baseline import Baseline
from cbfgate.verdict.compare import compare
from cbfgate.verdict.coverage import Coverage
from cbfgate.verdict.run import RunVerdict
from checkout import DIALECT, FILTER, LIBRARY, MAVLINK, contents, git, make_buildable
from support import ROOT, cbfgate, store_run, verdict_of

OURS = (assets.PACKAGE / "firmware" / "messages.xml").read_text()
STALE = "\n".join(line for line in OURS.splitlines() if "cbf_duration" not in line)
SOURCE = f"{LIBRARY}/CBFSafetyFilter.cpp"


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("CBFGATE_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def tree(tmp_path):
    return make_buildable(tmp_path / "px4", OURS)


def staged(tree, settings=None):
    return stage(Origin(tree, is_named=True), None, settings or BuildSettings(), print)


def test_the_copy_is_patched_and_trimmed_and_the_tree_untouched(tree):
    before, copy = contents(tree), staged(tree)
    assert b"CBFGATE_START_TIMING" in copy.read(f"{LIBRARY}/PositionControl.cpp")
    options = copy.read(BOARD_FILE).decode()
    assert [name in options for name in ("EKF2", "MINE", "FW_POS", "DDS")] == [
        True,
        True,
        False,
        False,
    ]
    assert copy.description["version"] == "v1.14.0"
    assert contents(tree) == before


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda t: git(t, "submodule", "deinit", "-f", MAVLINK), f"--init --recursive {MAVLINK}"),
        (lambda t: (t / LIBRARY / "CBFSafetyFilter.hpp").unlink(), "with the CBF filter"),
        (lambda t: (t / MAVLINK / DIALECT).write_text("<mavlink/>"), "lacks TOF_OBSTACLES_CHUNK"),
        (
            lambda t: (t / MAVLINK / DIALECT).write_text(f"<m>{STALE}</m>"),
            "another layout of CBF_DEBUG",
        ),
    ],
)
def test_what_cannot_build_is_named_before_anything_is_installed(tree, tmp_path, damage, cause):
    damage(tree)
    done = cbfgate("build", tree)
    assert (done.returncode, cause in done.stdout) == (2, True), done.stdout
    assert not (tmp_path / "cache" / "toolchains").exists()


def test_the_default_firmware_alone_is_given_our_messages(tmp_path):
    tree = make_buildable(tmp_path / "px4", STALE)
    git(tree, "remote", "add", "origin", origin.DEFAULT_PX4_REPO)
    copy = staged(tree)
    assert copy.description["added_messages"]
    assert copy.read(f"{MAVLINK}/{DIALECT}").count(b'"CBF_DEBUG"') == 1
    assert b"cbf_duration" in copy.read(f"{MAVLINK}/{DIALECT}")


def test_a_message_that_has_our_id_is_refused_or_for_the_default_firmware_replaced(tmp_path):
    tree = make_buildable(
        tmp_path / "px4", f'{OURS}<messages><message id="42502" name="OLD"/></messages>'
    )
    with pytest.raises(InputError, match="has the message id 42502 2 times"):
        staged(tree)
    git(tree, "remote", "add", "origin", origin.DEFAULT_PX4_REPO)
    mended = staged(tree).read(f"{MAVLINK}/{DIALECT}")
    assert (mended.count(b'"42502"'), b"OLD" in mended) == (1, False)


@pytest.mark.parametrize("is_default", [True, False])
def test_stock_mavlink_stands_in_for_the_default_firmwares_lost_pin(
    tree, tmp_path, monkeypatch, is_default
):
    make_buildable(tmp_path / "stock", "")
    stock = tmp_path / "stock-mavlink"
    pin = SubmodulePin(url=str(stock), commit=git(stock, "rev-parse", "HEAD"))
    monkeypatch.setattr(dialect, "STOCK", pin)
    monkeypatch.setenv("GIT_CONFIG_COUNT", "1")
    monkeypatch.setenv("GIT_CONFIG_KEY_0", f"url.{tree}.insteadOf")
    monkeypatch.setenv("GIT_CONFIG_VALUE_0", origin.DEFAULT_PX4_REPO)
    named = Origin(None, origin.DEFAULT_PX4_REPO if is_default else str(tree), "cbf", True)
    (tmp_path / "px4-mavlink").rename(tmp_path / "away")
    if is_default:
        copy = stage(named, None, BuildSettings(), print)
        assert copy.description["submodules"] == {MAVLINK: pin.commit}
        assert copy.description["added_messages"]
        assert f"cannot fetch the submodule {MAVLINK}" in copy.description["mavlink_fallback"]
        assert copy.description["source_sha256"] == staged(tree).description["source_sha256"]
    else:
        with pytest.raises(InputError, match="cannot fetch the submodule"):
            stage(named, None, BuildSettings(), print)
    (tmp_path / "away").rename(tmp_path / "px4-mavlink")
    assert not stage(named, None, BuildSettings(), print).description["submodules"]


def test_an_incomplete_checkout_is_never_served(tree):
    commit, blob = git(tree, "rev-parse", "HEAD", f"HEAD:{SOURCE}").split()
    stored = tree / ".git/objects" / blob[:2] / blob[2:]
    stored.rename(tree / "away")
    for _ in range(2):
        with pytest.raises(InputError, match=r"CBFSafetyFilter\.cpp"):
            origin.fetch(str(tree), commit, "", print)
    (tree / "away").rename(stored)
    (origin.fetch(str(tree), commit, "", print) / SOURCE).unlink()
    assert (origin.fetch(str(tree), commit, "", print) / SOURCE).read_text() == FILTER


def test_a_forks_own_patches_and_submodule_commits_are_applied_and_recorded(tmp_path):
    tree, library = make_buildable(tmp_path / "px4", STALE), tmp_path / "px4-mavlink"
    (library / DIALECT).write_text(f"<mavlink>{OURS}</mavlink>")
    git(library, "commit", "-am", "mend")
    commit = git(library, "rev-parse", "HEAD")
    (tree / "CMakeLists.txt").write_text("project(mended)\n")
    (tree / "sitl.patch").write_text(git(tree, "diff") + "\n")
    git(tree, "checkout", "CMakeLists.txt")
    (tree / "cbfgate.toml").write_text(
        f'[build]\npatches = ["sitl.patch"]\n[build.submodules]\n"{MAVLINK}" = "{commit}"\n'
    )
    copy = staged(tree)
    assert copy.read("CMakeLists.txt") == b"project(mended)\n"
    assert copy.description["patches"][0]["touches"] == ["CMakeLists.txt"]
    assert copy.description["submodules"] == {MAVLINK: commit}

    (tree / "CMakeLists.txt").write_text("project(other)\n")
    with pytest.raises(InputError, match=r"sitl\.patch does not apply"):
        staged(tree, load_settings(tree / "cbfgate.toml").build)


def test_a_commit_is_fetched_with_only_the_submodules_that_sitl_needs(tree):
    copy = stage(Origin(None, tree.as_uri(), "cbf", True), None, BuildSettings(), print)
    assert copy.description["commit"] == git(tree, "rev-parse", "HEAD")
    assert copy.description["source_sha256"] == staged(tree).description["source_sha256"]
    assert f"{MAVLINK}/{DIALECT}" in copy.files


@pytest.mark.parametrize("flags", [[], ["--rig=auto"], ["--rig=px4"], ["--rig=model"]])
def test_named_firmware_that_cannot_be_flown_is_never_green(tree, tmp_path, safe_record, flags):
    (tree / LIBRARY / "CBFSafetyFilter.hpp").unlink()
    out = store_run(tmp_path / "results", safe_record)
    assert cbfgate("run", *flags, "--no-docker", "--out", out, PX4_DIR=tree).returncode == 2
    assert verdict_of(out)["verdict"] == ("pass" if "--rig=model" in flags else "inconclusive")


def test_with_nothing_named_and_no_source_in_reach_it_rehearses_and_says_why(tmp_path):
    nowhere = {"GIT_CONFIG_COUNT": 1, "GIT_CONFIG_VALUE_0": "https://github.com/"}
    nowhere["GIT_CONFIG_KEY_0"] = f"url.{tmp_path}/absent/.insteadOf"
    done = cbfgate("run", "--rig=auto", "-k", "joystick", cwd=tmp_path, **nowhere)
    assert done.returncode == 0, done.stdout
    assert "no firmware was flown, because" in done.stdout.splitlines()[-1]
    assert "cannot be reached" in done.stdout.splitlines()[-1]
    assert not (tmp_path / "cache" / "toolchains").exists()


@pytest.mark.parametrize("code", [0, 1])
def test_make_passes_a_failure_on_as_exit_code_1(tmp_path, code):
    (tmp_path / "cbfgate").write_text(f"#!/bin/sh\nexit {code}\n")
    (tmp_path / "cbfgate").chmod(0o755)
    command = ["make", "-C", ROOT, "sitl-test", f"BIN={tmp_path}", "INSTALLED=help"]
    assert (
        subprocess.run(command, capture_output=True, env={"PATH": "/usr/bin:/bin"}).returncode
        == code
    )


def coverage_of(tree, folder):
    """Compiles and runs the tiny filter with its probes."""
    copy = with_probes(staged(tree))
    for name in (SOURCE, f"{LIBRARY}/CBFSafetyFilter.hpp", "src/include/cbfgate/probes.hpp"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(copy.read(name))
    subprocess.run(["g++", "-std=c++14", "-O2", "-Isrc/include", SOURCE], cwd=folder, check=True)
    marks.prepare(folder)
    assert subprocess.check_output(["./a.out"], cwd=folder) == b"-4"
    marks.keep(folder, folder)
    return Coverage.model_validate(copy.description["coverage"]).with_taken(marks.read(folder))


def test_probes_name_the_gaps_and_a_new_one_makes_the_run_inconclusive(tree, tmp_path, safe_record):
    old = coverage_of(tree, tmp_path / "old")
    assert [(gap.line, gap.gap) for gap in old.gaps if gap.file == SOURCE] == [
        (5, "`v > 1` was never false"),
        (5, "`a > 0` was never false"),
        (6, "`a > most[0]` was never true"),
        (7, "`v > 100` was never true"),
        (8, "`a = 0;` never ran"),
    ]
    (tree / SOURCE).write_text(FILTER.replace("  const", "  if (v < -9) return;\n  const"))
    keys = [probe.key for probe in old.probes]
    baseline = Baseline(rig="px4", runs=1, firmware=None, probes=keys, flights={})
    run = RunVerdict.load(store_run(tmp_path / "run", safe_record, rig="px4"))
    for coverage, wanted in (
        (old, []),
        (coverage_of(tree, tmp_path / "new"), [f"{SOURCE}:4: `v < -9` was never true"]),
    ):
        problems = compare(baseline, run.model_copy(update={"coverage": coverage})).problems
        assert [p.partition("took: ")[2] for p in problems if "new code" in p] == wanted


def test_mutants_are_made_by_rule_and_their_build_clears_no_source(tree):
    copy, mutants = with_mutants(staged(tree))
    changes = {mutant.change for mutant in mutants if (mutant.file, mutant.line) == (SOURCE, 5)}
    assert changes == {
        "`v > 1` is negated",
        "`a > 0` is negated",
        "`a = a - 2.5f * v;` is left out",
        "`2.5f * v` changes its sign",
        "`v` is doubled",
        "`2.5f` is doubled",
    }
    assert "source_sha256" not in copy.description
