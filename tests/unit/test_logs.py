"""Judging PX4 logs."""

import lzma
from dataclasses import replace

import numpy as np
import pytest

from cbfgate.base.errors import InputError
from cbfgate.checks.judge import judge
from cbfgate.config.settings import Settings
from cbfgate.gate.rejudge import judge_log
from cbfgate.report.margins import reasons
from logs import dropout, info, parameter, said, write_log
from support import cbfgate, spoiled, verdict_of


def judged(path, world=None):
    run = judge_log(path, world, Settings(), None)
    return run.verdict, "\n".join(reasons(run))


def test_a_log_gets_the_figures_of_its_flight(safe_record, tmp_path):
    packed = tmp_path / "vol été.ulg.xz"
    packed.write_bytes(lzma.compress(write_log(tmp_path / "a.ulg", safe_record).read_bytes()))
    done = cbfgate("check", packed, "--world", "wall", "--out", tmp_path / "out")
    assert done.returncode == 0, done.stdout
    (flight,) = verdict_of(tmp_path / "out")["flights"]
    assert flight["not_judged"].keys() == {"agreement", "progress"}
    for name in ("clearance", "barrier", "budget"):
        wanted = judge(safe_record).checks[name].value
        assert flight["checks"][name]["value"] == pytest.approx(wanted, rel=1e-3)
    assert cbfgate("check", tmp_path / "out", "--strict").returncode == 1


@pytest.mark.parametrize(
    ("world", "ground_truth", "reason"), [(None, True, "--world"), ("wall", False, "ground truth")]
)
def test_clearance_needs_a_world_and_the_truth(safe_record, tmp_path, world, ground_truth, reason):
    verdict, text = judged(write_log(tmp_path / "a.ulg", safe_record, None, ground_truth), world)
    assert verdict == "pass"
    assert reason in next(line for line in text.splitlines() if "not judged: clearance" in line)


def test_a_slow_call_on_the_board_fails_even_after_a_dropout(safe_record, tmp_path):
    slow = spoiled(safe_record, "debug", "duration_s", 0.0026, -50)
    verdict, text = judged(write_log(tmp_path / "a.ulg", slow, dropout_ms=500))
    assert (verdict, "2.600 ms" in text, "dropped 500 ms" in text) == ("fail", True, True)


@pytest.mark.parametrize(("milliseconds", "verdict"), [(20, "pass"), (500, "inconclusive")])
def test_a_dropout_is_reported(safe_record, tmp_path, milliseconds, verdict):
    found, text = judged(write_log(tmp_path / "a.ulg", safe_record, dropout_ms=milliseconds))
    assert (found, f"dropped {milliseconds} ms" in text) == (verdict, True)


def test_a_silent_filter_and_a_cut_file_are_no_pass(safe_record, tmp_path):
    silent = replace(safe_record, debug=np.delete(safe_record.debug, range(-200, -100)))
    verdict, text = judged(write_log(tmp_path / "a.ulg", silent))
    assert (verdict, "no cbf_debug for 1.0" in text) == ("inconclusive", True)
    path = write_log(tmp_path / "b.ulg", safe_record)
    path.write_bytes(path.read_bytes()[:-7])
    verdict, text = judged(path)
    assert (verdict, "truncated" in text) == ("inconclusive", True)


def test_a_log_cut_anywhere_never_passes_or_crashes(safe_record, tmp_path):
    data = write_log(tmp_path / "a.ulg", safe_record).read_bytes()
    for size in (0, 3, 16, 20, 400, 900, 1500, 5001):
        (tmp_path / "a.ulg").write_bytes(data[:size])
        try:
            verdict, _ = judged(tmp_path / "a.ulg", "wall")
        except InputError:
            verdict = "refused"
        assert verdict in ("refused", "inconclusive"), size


def test_a_log_of_stock_px4_is_refused(tmp_path):
    with pytest.raises(InputError, match="without the CBF filter"):
        judged(write_log(tmp_path / "a.ulg", parameters={"MPC_XY_P": 1.0}))


def flag(name, field, on=True, off=False, from_s=9.0):
    return {"topics": {name: ([0, from_s, from_s + 1], {field: [off, on, off]})}}


def spike(name, field, quiet, loud):
    return {"topics": {name: ([0, 9.0, 9.02], {field: [quiet, loud, quiet]})}}


ON_A_BOARD = (0.5, info("ver_hw", "PX4_FMU_V6C"))
WENT_WRONG = {
    "from wq:rate_ctrl": {
        "messages": [(99, info("hardfault_plain", "running task: wq:rate_ctrl\n", "M"))]
    },
    "watchdog": {"messages": [(99, info("perf_top_watchdog", "top", "M"))]},
    "low on stack": {
        "messages": [(9, said(9, "[load_mon] mavlink_if0 low on stack! (80 bytes left)"))]
    },
    "Kill-switch engaged": {"messages": [(9, said(9, "[commander] Kill-switch engaged"))]},
    "QP failed": {"messages": [(9, said(9, "[mc_pos_control] QP failed: returned 37"))]},
    "terminated": flag("actuator_armed", "force_failsafe"),
    "killed in the air": flag("actuator_armed", "manual_lockdown"),
    "flight termination": flag("vehicle_status", "nav_state", 13, 14),
    "disarmed in the air": flag("actuator_armed", "armed", False, True),
    "motor failure": flag("failure_detector_status", "fd_motor"),
    "tilted by more than 60": spike("vehicle_attitude", "q", (1.0, 0, 0, 0), (0.7, 0.714, 0, 0)),
    "turned faster": spike("vehicle_angular_velocity", "xyz", (0.0, 0, 0), (12.0, 0, 0)),
    "impact of 4.2 g": spike("vehicle_acceleration", "xyz", (0, 0, -9.8), (-40, 0, -9.8)),
}
PROVES_NOTHING = {
    "failsafe": flag("vehicle_status", "failsafe"),
    "blind land": {"messages": [(9, said(9, "[mc_pos_control] Failsafe: blind land"))]},
    "stops in the air": {"messages": [ON_A_BOARD]},
    "CBF_ENABLED was changed to 0": {"messages": [(9, parameter("CBF_ENABLED", 0))]},
    "MPC_XY_P was changed to 2": {"messages": [(9, parameter("MPC_XY_P", 2.0))]},
    "in the loop for": {
        "topics": {
            "vehicle_control_mode": (
                [0, 10.0],
                {"flag_multicopter_position_control_enabled": [False, True]},
            )
        }
    },
}
HARMLESS = {
    "dropped 300 ms": {"messages": [(0.2, dropout(300))]},
    "wild timestamp": {"topics": {"cpuload": ([0, 5, 1.7e9], {"load": [0.1] * 3})}},
    "guarded": {"messages": [(9, parameter("RC1_TRIM", 1.0)), (0.2, parameter("CBF_KAPPA", 60.0))]},
}


@pytest.mark.parametrize(
    ("verdict", "cause", "changes"),
    [
        pytest.param(verdict, cause, changes, id=cause)
        for verdict, table in (
            ("fail", WENT_WRONG),
            ("inconclusive", PROVES_NOTHING),
            ("pass", HARMLESS),
        )
        for cause, changes in table.items()
    ],
)
def test_what_a_reviewer_would_see_is_named(safe_record, tmp_path, verdict, cause, changes):
    found, text = judged(write_log(tmp_path / "a.ulg", safe_record, **changes))
    assert (found, cause in text) == (verdict, True), text


def test_a_sudden_stop_is_an_impact(safe_record, tmp_path):
    fastest = int(safe_record.truth["velocity_ned_m_s"][:, 0].argmax())
    stopped = spoiled(safe_record, "truth", "velocity_ned_m_s", 0, slice(fastest, None))
    verdict, text = judged(write_log(tmp_path / "a.ulg", stopped))
    assert (verdict, "an impact" in text) == ("fail", True)


def test_a_filter_that_goes_idle_at_the_wall_is_no_pass(safe_record, tmp_path):
    debug = safe_record.debug.copy()
    debug[-80:] = debug[-80]
    debug["time_s"] = safe_record.debug["time_s"]
    verdict, text = judged(write_log(tmp_path / "a.ulg", replace(safe_record, debug=debug)))
    assert (verdict, "went idle facing an obstacle" in text) == ("inconclusive", True)


def test_a_landing_reported_aloft_hides_no_breach(safe_record, tmp_path):
    breach = spoiled(safe_record, "debug", "h", np.linspace(-3, -4, 20), slice(-60, -40))
    times_s = [0, 1, safe_record.end_s - 1]
    topics = {"vehicle_land_detected": (times_s, {"landed": [True, False, True]})}
    assert judged(write_log(tmp_path / "a.ulg", breach, topics=topics))[0] == "fail"


def test_a_boards_log_that_ends_disarmed_on_a_roof_passes_even_if_cut(safe_record, tmp_path):
    end_s = safe_record.end_s
    topics = {
        "vehicle_land_detected": ([0, 1, end_s - 0.6], {"landed": [True, False, True]}),
        "actuator_armed": ([0, 0.9, end_s - 0.3], {"armed": [False, True, False]}),
    }
    path = write_log(tmp_path / "a.ulg", safe_record, topics=topics, messages=[ON_A_BOARD])
    path.write_bytes(path.read_bytes()[:-7])
    verdict, text = judged(path)
    assert (verdict, "truncated" in text) == ("pass", True), text


def test_a_folder_of_logs_gives_one_table(safe_record, tmp_path):
    for day, changes in (("01", {}), ("02", WENT_WRONG["terminated"]), ("03", {})):
        (tmp_path / "sd" / day).mkdir(parents=True)
        write_log(tmp_path / "sd" / day / "10_00.ulg", safe_record, **changes)
    (tmp_path / "sd/01/10_00.ulg").write_text("no log")
    assert cbfgate("check", tmp_path / "sd", "--out", tmp_path / "out").returncode == 1
    rows = {flight["name"]: flight["verdict"] for flight in verdict_of(tmp_path / "out")["flights"]}
    assert rows == {"01/10_00": "inconclusive", "02/10_00": "fail", "03/10_00": "pass"}
