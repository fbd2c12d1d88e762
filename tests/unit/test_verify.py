"""`cbfgate verify`, and the record of which source was flown."""

import os

import pytest

from cbfgate.base.errors import InputError
from cbfgate.config.parameter_file import read_parameter_file
from cbfgate.config.parameters import PAPER_TUNING
from cbfgate.config.settings import Limits, Settings
from cbfgate.firmware import patch
from cbfgate.firmware.build import Build
from cbfgate.firmware.source import describe_build, describe_tree
from cbfgate.gate import equipment
from cbfgate.gate.folder import RunFolder
from cbfgate.gate.runner import Selection
from cbfgate.gate.verify import objections, verify_run
from cbfgate.record import storage
from checkout import LIBRARY, git, make_checkout
from scenes import camera, write_vehicle
from support import cbfgate, spoiled, store_run

SOURCE = f"{LIBRARY}/CBFSafetyFilter.hpp"


@pytest.fixture
def tree(tmp_path):
    return make_checkout(tmp_path / "px4")


@pytest.fixture
def store(safe_record, tree):
    """As the image leaves it: flown with the timing patch, which the tree does not have."""
    flown = {"firmware": describe_tree(tree, "fork"), "scope": Selection().scope(), "rig": "px4"}
    return lambda record=safe_record, **changes: store_run(
        tree / "results", record, **flown | changes
    )


def test_the_flown_source_is_verified_until_it_is_edited(store, tree):
    assert cbfgate("verify", store(), tree).returncode == 0
    (tree / SOURCE).write_text("// one more thing")
    done = cbfgate("verify", tree / "results", tree)
    assert (done.returncode, "its files differ" in done.stdout) == (1, True)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"rig": "model"}, "rehearsal"),
        ({"scope": None}, "shipped core suite"),
        ({"scope": Selection(keyword="wall").scope()}, "-k 'wall'"),
        ({"scope": Selection(suite="stress").scope()}, "shipped core suite"),
        ({"scope": Selection(paths=["."]).scope()}, "shipped core suite"),
        ({"scope": Selection().scope().model_copy(update={"shipped_sha256": "0"})}, "other scen"),
        ({"problems": ["the run was interrupted"]}, "interrupted"),
        ({"selected": ["flight", "another"]}, "other shards"),
        ({"settings": Settings(limits=Limits(min_h=-2))}, "min_h was loosened"),
        ({"settings": Settings(limits=Limits(budget_s=1))}, "budget_s was loosened"),
        ({"params": {"CBF_EPSILON": 0.9}}, "CBF_EPSILON was flown at 0.9"),
        ({"firmware": {"source_unknown": "it is stale"}}, "it is stale"),
    ],
)
def test_each_refusal_has_its_reason(store, tree, changes, reason):
    assert reason in "\n".join(objections(store(**changes), tree, {}))


def test_tighter_limits_and_the_same_parameters_are_accepted(store, tree):
    run = store(settings=Settings(limits=Limits(clearance_m=0.7)), params={"CBF_KAPPA": 60})
    assert not objections(run, tree, {"CBF_KAPPA": 60, "CBF_ENABLED": 1})
    assert objections(run, tree, {"CBF_KAPPA": 60, "MPC_XY_P": 2})


def test_the_records_overrule_the_verdict_file(store, tree, safe_record):
    run = store()
    storage.save(spoiled(safe_record, "debug", "h", -5, -9), RunFolder(run).flight("flight"))
    assert objections(run, tree, {}) == ["judged again from its record, flight is fail"]


def test_what_counts_as_the_same_source(tree, tmp_path):
    def digest():
        return describe_tree(tree)["source_sha256"]

    library = make_checkout(tmp_path / "library")
    git(tree, "-c", "protocol.file.allow=always", "submodule", "add", library, "src/lib")
    flown = digest()
    git(tree, "commit", "-m", "the same files")
    patch.write(tree, patch.changes(tree, "fork"))
    assert digest() == flown
    (tree / "src/lib" / SOURCE).write_text("// edited")
    assert digest() != flown
    git(tree, "submodule", "deinit", "--force", "src/lib")
    assert digest() == flown
    (tree / "src" / "new.cpp").touch()
    assert digest() != flown
    (tree / "src" / "new.cpp").unlink()
    hardened = describe_tree(tree, "hardened")["source_sha256"]
    patch.write(tree, patch.changes(tree, "hardened"))
    assert flown != digest() == hardened


def test_a_binary_older_than_its_source_has_no_known_source(tree):
    build = Build(tree / "build", {})
    build.binary.parent.mkdir(parents=True)
    build.binary.write_text("binary")
    (build.folder / "CMakeCache.txt").write_text(f"CMAKE_HOME_DIRECTORY:INTERNAL={tree}\n")
    assert describe_build(build)["source_sha256"] == describe_tree(tree)["source_sha256"]
    os.utime(tree / SOURCE, (0, build.binary.stat().st_mtime + 1))
    assert "is newer than" in describe_build(build)["source_unknown"]


def test_the_cleared_file_is_written_accepted_and_withdrawn(store, tree):
    run = store()
    assert not verify_run(run, tree).objections
    written = run / "cleared.params"
    assert "1\t1\tCBF_ENABLED\t1\t6\n" in written.read_text()
    limits = {"MPC_XY_VEL_MAX": 2, "MPC_Z_VEL_MAX_UP": 3, "MPC_Z_VEL_MAX_DN": 1.5}
    assert read_parameter_file(written).values == PAPER_TUNING | limits
    assert not verify_run(run, tree, written).objections
    assert verify_run(run, tree, None, ["CBF_KAPPA=1"]).objections
    assert not written.exists()
    with pytest.raises(InputError, match="not a file of cleared parameters"):
        verify_run(run, tree, out=tree / "CMakeLists.txt")


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({}, ""),
        ({"MPC_XY_VEL_MAX": 1.5, "MPC_XY_P": 0.95, "BAT1_N_CELLS": 4}, ""),
        ({"MPC_XY_VEL_MAX": None, "MPC_XY_VEL_ALL": 2}, ""),
        ({"CBF_ENABLED": None}, "CBF_ENABLED was flown at 1, and is to be flashed at 0, the firm"),
        ({"MPC_XY_VEL_MAX": None}, "MPC_XY_VEL_MAX lets the aircraft leave the envelope"),
        ({"MPC_XY_VEL_ALL": 8}, "8, through MPC_XY_VEL_ALL"),
        ({"MPC_Z_VEL_MAX_UP": 6}, "MPC_Z_VEL_MAX_UP lets"),
        ({"SYS_VEHICLE_RESP": 0.9}, "through SYS_VEHICLE_RESP"),
        ({"MC_ROLLRATE_P": 0.3}, "MC_ROLLRATE_P was flown at 0.15"),
    ],
)
def test_a_file_is_all_that_the_aircraft_gets(store, tree, tmp_path, changes, reason):
    values = PAPER_TUNING | {"MPC_XY_VEL_MAX": 2} | changes
    lines = [f"{name}={value}\n" for name, value in values.items() if value is not None]
    (path := tmp_path / "aircraft.txt").write_text("".join(lines))
    found = "\n".join(verify_run(store(), tree, path).objections)
    assert (bool(found), reason in found) == (bool(reason), True), found


def test_defaults_are_those_of_the_source(safe_record, tree, tmp_path):
    (tree / "src/own_params.c").write_text("PARAM_DEFINE_FLOAT(MPC_XY_P, 1.5f);\n")
    flown = {"firmware": describe_tree(tree, "fork"), "scope": Selection().scope(), "rig": "px4"}
    run = store_run(tmp_path / "results", safe_record, **flown)
    assert not objections(run, tree, {"MPC_XY_P": 1.5})
    assert objections(run, tree, {"MPC_XY_P": 0.95})


def test_the_vehicle_the_camera_and_the_feed_are_compared(store, tree, tmp_path):
    settings = Settings(vehicle=str(write_vehicle(tmp_path / "v.sdf", camera())))
    run = store(settings=settings, equipment=equipment.digests(settings))

    def found(text):
        (config := tmp_path / "c.toml").write_text(f'vehicle = "moved.sdf"\n{text}')
        return "\n".join(verify_run(run, tree, config=config).objections)

    write_vehicle(tmp_path / "moved.sdf", camera())
    assert not found("")
    assert "feed.max_points was flown at 100" in found("[feed]\nmax_points = 20")
    assert "camera.noise_m was flown" in found("[camera]\nnoise_m = 0.1")
    write_vehicle(tmp_path / "moved.sdf", camera(near=1))
    assert "camera or lidar is not as it was flown" in found("")
