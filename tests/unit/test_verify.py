"""`cbfgate verify`, and the record of which source was flown."""

import json
import os
import re
import shutil
from dataclasses import replace
from functools import partial

import pytest

from cbfgate.base.errors import InputError
from cbfgate.conducting import equipment
from cbfgate.conducting.folder import RunFolder
from cbfgate.conducting.runner import Selection
from cbfgate.config import derived
from cbfgate.config.parameter_file import read_parameter_file
from cbfgate.config.parameters import PAPER_TUNING
from cbfgate.config.settings import Limits, Settings
from cbfgate.filters import registry
from cbfgate.firmware import patch
from cbfgate.firmware.build import Build
from cbfgate.firmware.source import describe_build, describe_tree
from cbfgate.flashing import _unflown
from cbfgate.flashing.cleared import Cleared
from cbfgate.flashing.flown import read_flown
from cbfgate.flashing.verify import objections, verify_run
from cbfgate.record import storage
from cbfgate.verdict.card import Danger
from cbfgate.verdict.run import RunVerdict
from checkout import LIBRARY, MAVLINK, git, make_buildable, make_checkout
from flown import DEFAULTS, HELD, built_for, judged_board, px4_file, store_flown
from scenes import camera, write_vehicle
from support import cbfgate, spoiled

SOURCE = f"{LIBRARY}/CBFSafetyFilter.hpp"


@pytest.fixture
def tree(tmp_path):
    return make_checkout(tmp_path / "px4")


@pytest.fixture
def store(safe_record, tree):
    """As the image leaves it: flown with the timing patch, which the tree does not have."""
    return partial(store_flown, tree / "results", safe_record, tree)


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


@pytest.mark.parametrize(
    ("path", "line", "is_refused"),
    [
        ("ROMFS/px4fmu_common/init.d/rc.mine", "\tparam set CBF_ENABLED 0", True),
        ("boards/acme/one/init/rc.board_defaults", "true && param set CBF_KAPPA $MINE", True),
        ("boards/acme/one/init/rc.board_extras", "param reset CBF_*", True),
        ("boards/acme/one/init/rc.board_extras", "param set A 1; param set CBF_ENABLED 0", True),
        ("boards/acme/one/init/rc.board_extras", "param reset MPC_XY_P CBF_ENABLED", True),
        ("boards/acme/one/init/rc.board_extras", 'param\tset\t"CBF_ENABLED" 0', True),
        ("boards/acme/one/init/rc.board_extras", "param set CBF_ENABLED 1 # not 0", False),
        ("boards/acme/one/init/rc.board_extras", "param set-default CBF_ENABLED 0", False),
        ("boards/acme/one/init/rc.board_extras", "# param set CBF_ENABLED 0", False),
    ],
)
def test_a_boards_script_must_leave_the_filter_alone(store, tree, path, line, is_refused):
    (tree / path).parent.mkdir(parents=True, exist_ok=True)
    (tree / path).write_text(f"#!/bin/sh\n{line}\n")
    found = verify_run(run := store(), tree).objections
    assert [text.startswith(f"{path}:2 overwrites CBF_") for text in found] == [True] * is_refused
    assert not verify_run(run, tree, accepted=[path] * is_refused).objections


def test_tighter_limits_and_the_same_parameters_are_accepted(store, tree):
    run = store(settings=Settings(limits=Limits(clearance_m=0.7)), params={"MC_YAW_P": 2})
    assert not objections(run, tree, {"MC_YAW_P": 2, "CBF_ENABLED": 1})
    assert objections(run, tree, {"MC_YAW_P": 2, "MPC_XY_P": 2})


def test_the_records_overrule_the_verdict_file(store, tree):
    run = store()
    flight = RunFolder(run).flight("flight")
    storage.save(spoiled(storage.load(flight), "debug", "h", -5, -9), flight)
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
    assert read_parameter_file(written).values.items() >= (PAPER_TUNING | limits).items()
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
        ({"CA_R0_SLEW": 0}, ""),
        ({"CA_R0_SLEW": 5}, "CA_R0_SLEW was flown at 0, and is to be flashed at 5"),
        ({"EKF2_TAU_VEL": 1}, "EKF2_TAU_VEL was flown at 0.25"),
        ({"EKF2_TAU_VEL": "fast"}, "a value that is not one number"),
        ({"OUR_BOOST": 1}, "OUR_BOOST is not in the flown firmware"),
        ({"EKF2_OF_OLD_NAME": 1, "EKF2_RETIRED": 1, "Total": 9, "MPC_XY_VEL_P": 0.1}, ""),
        ({"CAL_ACC0_XOFF": 0.1, "SER_TEL1_BAUD": 57600, "EKF2_GPS_DELAY": 150}, ""),
    ],
)
def test_a_file_is_all_that_the_aircraft_gets(store, tree, tmp_path, changes, reason):
    values = PAPER_TUNING | {"MPC_XY_VEL_MAX": 2} | changes
    lines = [f"{name}={value}\n" for name, value in values.items() if value is not None]
    (path := tmp_path / "aircraft.txt").write_text("".join(lines))
    found = "\n".join(verify_run(store(), tree, path).objections)
    assert (bool(found), reason in found) == (bool(reason), True), found


def test_what_a_start_up_script_set_counts_as_flown(store, tree):
    run = store(held={"MPC_XY_P": 1.5})
    assert objections(run, tree, {"MPC_XY_P": 0.95})
    assert not verify_run(run, tree).objections
    assert read_parameter_file(run / "cleared.params").values["MPC_XY_P"] == 1.5


def test_the_cleared_file_undoes_the_sliders_one_parameter_at_a_time(store, tree):
    run = store()
    assert not verify_run(run, tree).objections
    sliders = {"MPC_XY_VEL_ALL": 10.0, "MPC_Z_VEL_ALL": 6.0, "SYS_VEHICLE_RESP": 0.9}
    aircraft = derived.settled(DEFAULTS | sliders)
    for name, value in read_parameter_file(run / "cleared.params").values.items():
        aircraft = derived.settled(aircraft | {name: value})
    expected = derived.settled(DEFAULTS | PAPER_TUNING | {"MPC_XY_VEL_MAX": 2})
    assert {name: aircraft[name] for name in expected} == pytest.approx(expected)


def test_only_what_the_gate_cannot_fly_may_be_accepted(store, tree, tmp_path):
    def verified(*accepted, **changes):
        values = HELD | {"MPC_XY_VEL_MAX": 2} | changes
        (path := tmp_path / "aircraft.json").write_text(json.dumps(values))
        return verify_run(tree / "results", tree, path, accepted=accepted)

    store()
    outcome = verified("our_boost", OUR_BOOST=1, EKF2_GPS_DELAY=150)
    assert not outcome.objections
    assert "Accepted by you: OUR_BOOST" in "".join(outcome.remarks)
    assert "not as flown: EKF2_GPS_DELAY=150" in "".join(outcome.remarks)
    assert verified("CA_R0_SLEW", CA_R0_SLEW=5).objections
    with pytest.raises(InputError, match="no repair or parameter nothing"):
        verified("nothing")


def test_a_script_that_cannot_be_read_is_not_cleared(store, tree):
    run = store()
    assert not verify_run(run, tree).objections
    values = read_parameter_file(run / "cleared.params").values
    lines = [f"param set {name} {value}\n" for name, value in values.items()]
    (script := run / "airframe").write_text("".join(lines) + ". /etc/more\n")
    assert "runs the script more" in verify_run(run, tree, script).objections[0]


@pytest.mark.parametrize("file", ["record.npz", "flight.ulg"])
@pytest.mark.parametrize("mishap", ["lost", "emptied", "cut", "of another run"])
def test_a_flight_needs_its_own_files(store, tree, safe_record, tmp_path, file, mishap):
    run = store()
    assert not verify_run(run, tree).objections
    path = run / "flights/flight" / file
    if mishap == "lost":
        path.unlink()
    elif mishap == "of another run":
        other = store_flown(tmp_path / "other", safe_record, tree, params={"MC_YAW_P": 2})
        shutil.copy(other / "flights/flight" / file, path)
    else:
        path.write_bytes(path.read_bytes()[: -20 if mishap == "cut" else 0])
    assert file in "".join(verify_run(run, tree).objections)
    assert not (run / "cleared.params").exists()


@pytest.mark.parametrize(
    "change", [{"name": "other"}, {"rig": "model"}, {"seed": 5}, {"wall_seconds": 1e3}]
)
def test_a_foreign_record_is_told_in_a_verdict_without_digests(store, tree, change):
    run = store()
    verdict = json.loads((run / "verdict.json").read_text())
    (run / "verdict.json").write_text(json.dumps(verdict | {"files": {}}))
    assert not objections(run, tree, {})
    record = storage.load(flight := run / "flights/flight")
    storage.save(replace(record, header=record.header.model_copy(update=change)), flight)
    assert "the record of another flight" in objections(run, tree, {})[0]


def test_a_merged_run_is_verified(store, tree, tmp_path):
    assert cbfgate("merge", store(), "--out", tmp_path / "whole").returncode == 0
    assert not objections(tmp_path / "whole", tree, {})
    assert json.loads((tmp_path / "whole/verdict.json").read_text())["files"]["flight"]


def repaired(tree, *paths):
    patches = [{"file": "fix.patch", "sha256": "1", "touches": paths}]
    return describe_tree(tree, "fork") | {"patches": patches}


@pytest.mark.parametrize(
    ("path", "is_harmless", "is_on_a_microcontroller"),
    [
        ("src/modules/mavlink/mavlink_receiver.cpp", False, False),
        ("src/modules/ekf2/EKF2.cpp", False, False),
        (f"{LIBRARY}/CMakeLists.txt", False, False),
        ("a/folder/that/is/new.txt", False, False),
        ("src/modules/simulation/gz_bridge/Kconfig", False, False),
        ("platforms/posix/src/px4/common/cpuload.cpp", False, False),
        ("platforms/posix/src/px4/common/main.cpp", False, True),
        ("boards/px4/sitl/default.px4board", True, True),
        ("ROMFS/px4fmu_common/init.d-posix/rcS", True, True),
    ],
)
def test_a_repair_is_harmless_or_accepted(store, tree, path, is_harmless, is_on_a_microcontroller):
    firmware = repaired(tree, "README.md", path)
    found = objections(run := store(firmware=firmware), tree, {})
    assert [path in text for text in found] == [True] * (not is_harmless)
    accepted = verify_run(run, tree, accepted=["fix.patch"])
    assert (accepted.objections, "fix.patch" in "".join(accepted.remarks)) == ([], True)
    found = objections(store(firmware=firmware, board=judged_board()), tree, {})
    assert bool(found) != is_on_a_microcontroller


def test_a_submodule_or_a_dialect_that_the_tree_lacks_is_a_repair(safe_record, tmp_path):
    tree = make_buildable(tmp_path / "px4", "")

    def found(**repairs):
        firmware = describe_tree(tree, "fork") | repairs
        run = store_flown(tmp_path / "run", safe_record, tree, firmware=firmware)
        return "".join(objections(run, tree, {}))

    assert not found(submodules={MAVLINK: git(tree / MAVLINK, "rev-parse", "HEAD")})
    assert f"--accept {MAVLINK}" in found(submodules={MAVLINK: "ab" * 20})
    assert "--accept mavlink" in found(added_messages=True)


def test_a_px4_file_with_the_flown_repairs_needs_no_accepting(store, tree, tmp_path):
    flown = repaired(tree, "src/modules/ekf2/EKF2.cpp")
    run = store(firmware=flown)

    def found(built):
        return "".join(verify_run(run, tree, firmware=px4_file(tmp_path, built)).objections)

    assert not found(built_for(flown))
    assert "other source or repairs" in found(built_for(flown | {"patches": []}))
    store(firmware=flown, board=judged_board(built_for(flown)))
    assert not found(built_for(flown))
    assert "the run judged acme_one" in found(built_for(flown, "acme_two"))
    path = px4_file(tmp_path, built_for(flown) | {"built_commit": "ef" * 20})
    (tmp_path / "firmware.json").unlink()
    with pytest.raises(InputError, match="knows no build"):
        verify_run(run, tree, firmware=path)
    path.write_text(path.read_text()[:-9])
    with pytest.raises(InputError, match="not a whole"):
        verify_run(run, tree, firmware=path)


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
    assert "board acme_one, and the run judged none" in found('board = "acme_one"')
    write_vehicle(tmp_path / "moved.sdf", camera(near=1))
    assert "camera or lidar is not as it was flown" in found("")


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("EKF2_EV_CTRL", 11),
        ("EKF2_OF_CTRL", 1),
        ("EKF2_HGT_REF", 3),
        ("SYS_HAS_GPS", 0),
        ("MAV_TYPE", 1),
        ("CA_ROTOR_COUNT", 6),
    ],
)
def test_an_aircraft_that_was_not_flown_is_refused_unless_accepted_by_name(
    store, tree, name, value
):
    run = store()
    assert not verify_run(run, tree).objections
    (file := tree.parent / "aircraft.params").write_text(
        (run / "cleared.params").read_text() + f"1\t1\t{name}\t{value}\t6\n"
    )
    (objection,) = verify_run(run, tree, file).objections
    assert objection.endswith(f"--accept {name}")
    assert not verify_run(run, tree, file, accepted=[name]).objections


def test_a_second_filter_that_was_not_fed_is_named():
    flown = {"CP_DIST": 1.5, "CBF_ENABLED": 1}
    assert [name for name, _ in _unflown.unfed_filters(registry.STOCK, flown)] == ["CBF_ENABLED"]
    assert not list(_unflown.unfed_filters(registry.AUTHORS, flown))


def test_the_ways_into_an_unguarded_mode_are_named(store, tree):
    assert "Stabilized, Acro" in " ".join(verify_run(store(), tree).remarks)
    aircraft = {"COM_FLTMODE1": 8, "COM_FLTMODE2": 2, "NAV_RCL_ACT": 2}
    assert list(_unflown.bypasses(registry.AUTHORS, aircraft))[1].endswith("1 selects Stabilized.")
    assert "a lost radio leads to Return" in list(_unflown.bypasses(registry.STOCK, aircraft))[1]


def test_only_todays_expectations_clear_a_failure(safe_record, tree, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = store_flown(tmp_path / "run", spoiled(safe_record, "debug", "h", -1.5, -9), tree)
    assert "flight: fail" in verify_run(run, tree).objections
    for line in (
        ("baseline", run, "--out=b.json", "--known=flight=a known hazard"),
        ("compare", "b.json", run, "--out=excused"),
    ):
        assert cbfgate(*line).returncode == 0
    assert "flight: fail" in verify_run(tmp_path / "excused", tree).objections

    assert cbfgate("accept", run).returncode == 0
    assert "Accepted by" in " ".join(verify_run(run, tree).remarks)
    (file,) = tmp_path.glob("cbfgate-expectations-*.toml")
    accepted = file.read_text()
    file.write_text(accepted + '[flights."hazards::gusts"]\noutcome = "pass"\nrequired = true\n')
    assert "requires hazards::gusts" in verify_run(run, tree).objections[0]
    (tmp_path / "test_site.py").touch()
    file.write_text('required_scenarios = ["test_site.py"]\n' + accepted)
    assert "requires test_site.py" in verify_run(run, tree).objections[0]


def test_the_cleared_climb_is_one_that_passed(store, tree):
    run = RunVerdict.load(folder := store())
    told = {"what": "a climb", "outcome": "hits", "is_harm": True, "flights": []}
    for safe, cleared in ((1.0, 1.0), (None, 0.5)):
        flown = read_flown(run, folder)
        flown.run.card.dangers = [Danger(parameter="MPC_Z_VEL_MAX_UP", at=3, safe=safe, **told)]
        assert Cleared(run, folder, tree, flown).parameters({})["MPC_Z_VEL_MAX_UP"] == cleared


def test_the_parameter_file_of_the_settings_is_held_against_the_flights(store, tree, tmp_path):
    verify_run(run := store(), tree, out=tmp_path / "ours.params")
    (config := tmp_path / "ours.toml").write_text('params_file = "ours.params"')
    assert verify_run(run, tree, config=config).objections == []
    (tmp_path / "ours.params").write_text("CBF_ENABLED=0")
    assert "CBF_ENABLED" in "".join(verify_run(run, tree, config=config).objections)


def test_a_refusal_names_the_values_that_would_be_cleared(store, tree, tmp_path):
    run, file = store(), tmp_path / "aircraft.params"
    file.write_text("CBF_ENABLED=1\nCBF_EPSILON=0.3\n")
    remedy = verify_run(run, tree, file).remarks[-1]
    wanted = re.findall(r"\w+=[-\d.]*\d", remedy)
    assert "CBF_EPSILON=0.7" in wanted
    file.write_text("\n".join(["CBF_ENABLED=1", *wanted]))
    assert verify_run(run, tree, file).objections == []
