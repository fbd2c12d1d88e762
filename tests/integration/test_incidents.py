"""A log becomes a scenario, and a flight is given its full log."""

import numpy as np
import pytest
from test_whole_flights import options_for

from cbfgate import LoggedPilot, Situation, cylinder
from cbfgate.base.errors import InputError
from cbfgate.config.settings import Settings
from cbfgate.gate._incident.log import FlightLog
from cbfgate.gate.rejudge import judge_log
from cbfgate.record import storage
from cbfgate.scenario._logged_pilot import COLUMNS
from cbfgate.scenario.pilots import velocity
from cbfgate.sensing.faults import CameraLoss
from cbfgate.verdict.explain import explain
from logs import write_log
from support import cbfgate, fly, verdict_of


@pytest.fixture(scope="module")
def crash(tmp_path_factory):
    """The record of a flight that loses its camera before a wall."""

    async def scenario(drone):
        await drone.take_off()
        await drone.fly(velocity(north=2.0), 3)
        drone.inject(CameraLoss())
        await drone.fly(velocity(north=2.0), 5)

    folder = tmp_path_factory.mktemp("crash")
    assert "hit wall" in explain(fly(folder, scenario))
    return storage.load(folder)


def log_of(record, path, has_points=True, more=None):
    states, chunks, times_s = record.truth[::5], record.chunks, [0, record.airborne_s + 1e-3]
    points = {f"points_{a}": chunks["points_frd_m"][..., i] for i, a in enumerate("xyz")}
    counts = {"chunk_id": chunks["index"], "num_points_chunk": chunks["count"]}
    unset = np.full((2, 3), np.nan)
    asked = {"position": unset, "velocity": [[0.0, 0, -1], [2, 0, 0]], "acceleration": unset}
    topics = {
        "vehicle_status": ([0], {"nav_state": [14]}),
        "vehicle_attitude": (states["time_s"], {"q": states["attitude_wxyz"]}),
        "trajectory_setpoint": (times_s, asked | {"yaw": [0.0, 0.0]}),
    }
    if has_points:
        wider = {name: column.astype(int) for name, column in counts.items()}
        topics["tof_obstacles_chunk"] = chunks["time_s"], wider | points
    return write_log(path, record, ground_truth=False, topics=topics | (more or {}))


def test_a_crash_is_flown_again_from_its_log_alone(crash, tmp_path):
    log = log_of(crash, tmp_path / "Near miss 7.ulg")
    done = cbfgate("incident", log, "--rig", "model", "--tries", 1, cwd=tmp_path)
    assert (done.returncode, "Reproduced: " in done.stdout) == (1, True), done.stdout
    flown_m = verdict_of(tmp_path / "results-incident")["flights"][0]["checks"]["clearance"]
    least_m = next(m["value"] for m in flown_m["measures"] if m["label"].startswith("distance"))
    assert least_m == pytest.approx(8 - crash.truth["position_ned_m"][:, 0].max(), abs=0.1)

    scenario = tmp_path / "incidents" / "test_near_miss_7.py"
    assert "CameraLoss()" in scenario.read_text()
    scenario.write_text(edited := scenario.read_text() + "# ours\n")
    assert "--replace" in cbfgate("incident", log, "--rig", "model", cwd=tmp_path).stdout
    assert scenario.read_text() == edited


def test_a_log_without_points_says_how_to_log_them(crash, tmp_path):
    done = cbfgate("incident", log_of(crash, tmp_path / "f.ulg", False), cwd=tmp_path)
    assert (done.returncode, "logger_topics.txt" in done.stdout) == (2, True), done.stdout


def test_a_log_that_ends_at_a_wall_is_no_pass(crash, tmp_path):
    blind, seeing = (
        judge_log(log_of(crash, tmp_path / "f.ulg", has_points), None, Settings(), None).flights[0]
        for has_points in (False, True)
    )
    assert (blind.verdict, "ends in the air, at" in explain(blind)) == ("inconclusive", True)
    assert (seeing.verdict, "of the obstacle points" in explain(seeing)) == ("fail", True)


def test_the_logged_pilot_steers_only_for_a_while_and_refuses_a_bad_table(tmp_path):
    row = dict.fromkeys(COLUMNS, "") | dict.fromkeys(COLUMNS[:4], "0") | {"north_m_s": "2"}
    text = f"time_s,mode,{','.join(COLUMNS)}\r\n0,offboard,{','.join(row.values())}\r\n"
    (table := tmp_path / "t.csv").write_text(text, encoding="utf-8-sig")
    pilot = LoggedPilot(table, steers_until_s=1)
    early, late = (pilot(Situation(s, np.array([0, 9.0, 0]), np.zeros(3), 0, [])) for s in (0, 2))
    assert [*early.velocity_ned_m_s, *late.velocity_ned_m_s] == [2, -1.5, 0, 2, 0, 0]
    table.write_text(text.replace(",2,", ",fast,"))
    with pytest.raises(InputError, match="row 1"):
        LoggedPilot(table)


def test_a_flight_is_given_its_full_log_afterwards(px4, tmp_path):
    from pyulog import ULog

    cbfgate(
        "fly", "--px4", px4.folder, "--world", "wall", "--speed", 2, "--seconds", 5, cwd=tmp_path
    )
    brief = (path := next(tmp_path.glob("results/flights/*/flight.ulg"))).read_bytes()
    log = tmp_path / cbfgate("log", "results", "wall", cwd=tmp_path).stdout.strip()
    logged = {topic.name: len(topic.data["timestamp"]) for topic in ULog(str(log)).data_list}
    assert logged["tof_obstacles_chunk"] > 0.9 * len(storage.load(log.parent).chunks)
    assert logged.keys() >= {"sensor_combined", "vehicle_local_position_groundtruth"}
    assert path.read_bytes() == brief  # the verdict holds its checksum
    assert "no flight roof" in cbfgate("log", "results", "roof", cwd=tmp_path).stdout


def test_a_hit_of_something_never_seen_is_flown_again_from_its_log_alone(px4, tmp_path):
    async def scenario(drone):
        drone.spawn(cylinder("post", (0, 5, -5), radius_m=0.2, height_m=10))
        await drone.take_off(height=7.0)  # where the floor is out of view, so that no point is sent
        await drone.fly(velocity(east=1.5), 8)

    result = fly(tmp_path / "flight", scenario, "empty", options_for(px4), expects="nothing")
    assert "hit post" in explain(result)
    log = tmp_path / "flight" / "flight.ulg"
    assert "an impact" in explain(judge_log(log, None, Settings(), None).flights[0])
    done = cbfgate("incident", log, "--px4", px4.folder, cwd=tmp_path)
    assert (done.returncode, "hit struck" in done.stdout) == (1, True), done.stdout
    assert "Reproduced: " in done.stdout


@pytest.mark.parametrize(("earlier_m_s2", "is_found"), [(0.0, True), (6.0, False)])
def test_a_graze_at_the_end_of_a_log_counts_if_nothing_earlier_was_like_it(
    crash, tmp_path, earlier_m_s2, is_found
):
    times_s = np.arange(0, crash.end_s, 0.004)
    forces = np.tile([0, 0, -9.81], (len(times_s), 1))
    forces[-500, 1], forces[-50:-45, 1] = earlier_m_s2, -10
    imu = {"sensor_combined": (times_s, {"accelerometer_m_s2": forces})}
    flight = FlightLog(log_of(crash, tmp_path / "f.ulg", more=imu), 7.0)
    assert flight.impact_s == (pytest.approx(times_s[-50]) if is_found else None)
    assert flight.towards_the_impact(times_s[-50]) == pytest.approx([0, 6.25, 0], abs=0.7)
