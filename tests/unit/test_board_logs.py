"""Logs as boards write them: slow topics, a hard shock at touchdown, and a late report of it."""

import numpy as np
import pytest

from cbfgate.base.errors import InputError
from cbfgate.config.parameters import HARDENED_DEFAULTS, PAPER_TUNING
from cbfgate.config.settings import Settings
from cbfgate.filters import registry
from cbfgate.gate.rejudge import judge_logs
from cbfgate.report.margins import reasons
from logs import info, parameter, said, write_log
from support import cbfgate, verdict_of

TOUCHDOWN_S = 9.03
RATES_HZ = [2, 5, 10, 50]


def board_flight(rate_hz=10, late_s=2.4, landing_m_s=1.0, forward=((0,), (0,)), bias_m_s=0.0):
    """Its topics. It climbs to 3 m by 4 s, and hovers until it has to descend."""
    landed_s = TOUCHDOWN_S + late_s
    fine_s = np.arange(0, landed_s + 2, 0.005)
    corners_s = [1, 4, TOUCHDOWN_S - 3 / landing_m_s, TOUCHDOWN_S]
    down_m = np.interp(fine_s, corners_s, [0, -3, -3, 0])
    sinking_m_s = np.gradient(down_m, fine_s) + bias_m_s * (fine_s > TOUCHDOWN_S)
    sinking_m_s = np.minimum(sinking_m_s, 5 * (fine_s - corners_s[2]).clip(min=0))
    none, rows = np.zeros_like(fine_s), slice(0, None, 200 // rate_hz)
    motion = {"x": none, "y": none, "z": down_m, "vx": np.interp(fine_s, *forward), "vy": none}
    motion |= {"vz": sinking_m_s, "vxy_reset_counter": none.astype(int)}
    forces = np.tile([0, 0, -9.81], (len(fine_s), 1))
    forces[np.searchsorted(fine_s, TOUCHDOWN_S)] = 50, 0, -140
    calls_s = fine_s[::10]
    debug = {"cbf_duration": [900] * len(calls_s), "qp_fail": [False] * len(calls_s)}
    debug |= {name: 3 + np.sin(calls_s) for name in ("h", "h1", "h2")}
    for name, value in (("input", [1.0, 0, 0]), ("output", [0.0, 0, 0]), ("slack", [0.0, 0])):
        debug[name] = np.outer(3 + np.sin(calls_s), value)
    return {
        "cbf_debug": (calls_s, debug),
        "vehicle_local_position": (fine_s[rows], {k: v[rows].copy() for k, v in motion.items()}),
        "vehicle_attitude": (calls_s, {"q": [[1.0, 0, 0, 0]] * len(calls_s)}),
        "sensor_combined": (fine_s, {"accelerometer_m_s2": forces}),
        "vehicle_land_detected": ([0, 1, landed_s], {"landed": [True, False, True]}),
        "actuator_armed": ([0, 0.5, landed_s + 1], {"armed": [False, True, False]}),
    }


def shocked(topics, time_s, force_m_s2):
    times_s, columns = topics["sensor_combined"]
    columns["accelerometer_m_s2"][np.searchsorted(times_s, time_s)] = force_m_s2
    return topics


def killed(topics, time_s):
    off_s = topics["actuator_armed"][0][-1]
    switches = {"armed": [False, True, True, False], "kill": [False, False, True, True]}
    return topics | {"actuator_armed": ([0, 0.5, time_s, off_s], switches)}


@pytest.fixture
def judged(tmp_path):
    def judge(topics, *words, parameters=PAPER_TUNING, name=None, settings=None, more=()):
        messages = [(0, info("ver_hw", "PX4_FMU_V6C")), *((t, said(t, w)) for t, w in words), *more]
        path = write_log(tmp_path / "a.ulg", None, parameters, topics=topics, messages=messages)
        run = judge_logs([path], None, settings or Settings(), None, name)
        return run.verdict, "\n".join(reasons(run))

    return judge


@pytest.mark.parametrize("rate_hz", RATES_HZ)
@pytest.mark.parametrize(("late_s", "landing_m_s"), [(0.8, 0.7), (2.4, 2.0), (9, 1.0)])
def test_a_clean_touchdown_passes_however_late_it_is_reported(judged, rate_hz, late_s, landing_m_s):
    verdict, text = judged(board_flight(rate_hz, late_s, landing_m_s, bias_m_s=0.2))
    assert verdict == "pass", text


def test_a_bounce_is_part_of_the_touchdown(judged):
    assert judged(shocked(board_flight(), TOUCHDOWN_S + 0.4, (0, 20, -90)))[0] == "pass"


@pytest.mark.parametrize(
    ("time_s", "force_m_s2"),
    [
        pytest.param(1.2, (-170, 0, -10), id="sideways at lift-off"),
        pytest.param(5.0, (0, 0, -100), id="from below in a hover"),
        pytest.param(8.4, (0, 0, -100), id="from below in the descent"),
        pytest.param(8.8, (0, 60, -10), id="sideways just above the ground"),
        pytest.param(9.0, (-170, 0, -10), id="sideways at touchdown"),
        pytest.param(9.5, (0, 0, 100), id="from above"),
        pytest.param(TOUCHDOWN_S, (0, 0, -300), id="harder than any landing"),
    ],
)
def test_a_strike_is_no_touchdown(judged, time_s, force_m_s2):
    verdict, text = judged(shocked(board_flight(), time_s, force_m_s2))
    assert (verdict, "an impact of" in text) == ("fail", True), text


def test_vibration_is_no_strike_and_hides_none(judged):
    times_s, columns = (topics := board_flight())["sensor_combined"]
    columns["accelerometer_m_s2"][:, 1] += 48 * np.sin(400 * times_s)
    assert judged(topics)[0] == "pass"
    assert judged(shocked(topics, 5, (-120, 0, -10)))[0] == "fail"


@pytest.mark.parametrize("rate_hz", RATES_HZ)
@pytest.mark.parametrize("stop_s", [5.52, 5.58, 8.55])
def test_a_dead_stop_shows_in_the_velocity_alone(judged, rate_hz, stop_s):
    topics = board_flight(rate_hz, forward=([2, 4, stop_s, stop_s + 0.04], [0, 2.5, 2.5, 0]))
    del topics["sensor_combined"]
    verdict, text = judged(topics)
    assert (verdict, "velocity jumped" in text, "can go unseen" in text) == ("fail", True, True)


@pytest.mark.parametrize("rate_hz", RATES_HZ)
def test_hard_braking_is_no_dead_stop(judged, rate_hz):
    topics = board_flight(rate_hz, forward=([1, 4, 5, 5.8], [0, 8, 8, 0]))
    times_s, _ = topics["vehicle_attitude"]
    half_rad = np.radians(22.5) * ((times_s > 1) & (times_s < 5.8))
    turns = np.column_stack([np.cos(half_rad), 0 * times_s, np.sin(half_rad), 0 * times_s])
    verdict, text = judged(topics | {"vehicle_attitude": (times_s, {"q": turns})})
    assert verdict == "pass", text


def test_a_reset_of_the_estimate_is_no_dead_stop(judged):
    topics = board_flight(5, forward=([2, 4, 5.5, 5.51], [0, 2.5, 2.5, 0]))
    times_s, columns = topics["vehicle_local_position"]
    columns["vxy_reset_counter"][times_s > 5.5] = 1
    assert judged(topics)[0] == "pass"


@pytest.mark.parametrize("rate_hz", RATES_HZ)
def test_a_hard_landing_fails(judged, rate_hz):
    verdict, text = judged(board_flight(rate_hz, landing_m_s=3.0))
    assert (verdict, "came down at over" in text) == ("fail", True), text


@pytest.mark.parametrize("landing_m_s", [0.7, 1.0])
@pytest.mark.parametrize(("after_s", "wanted"), [(-4, "fail"), (-0.5, "fail"), (0.3, "pass")])
def test_the_motors_may_be_stopped_only_on_the_ground(judged, landing_m_s, after_s, wanted):
    topics, time_s = board_flight(late_s=5, landing_m_s=landing_m_s), TOUCHDOWN_S + after_s
    assert judged(killed(topics, time_s))[0] == wanted
    for words in ("Kill engaged", "Preflight Fail: Flight termination active"):  # as v1.17 does
        assert judged(topics, (time_s, words))[0] == wanted
    times_s, motion = topics["vehicle_local_position"]
    motion["vz"] += 9.81 * (times_s - time_s) * ((times_s > time_s) & (times_s < TOUCHDOWN_S))
    topics["actuator_armed"][0][-1] = time_s
    topics["vehicle_land_detected"][0][-1] = time_s + 0.02
    verdict, text = judged(topics)
    assert (verdict, "disarmed in the air" in text) == (wanted, wanted == "fail"), text


def test_a_log_that_ends_before_the_report_proves_nothing(judged):
    topics = killed(board_flight(), TOUCHDOWN_S + 1)
    topics["vehicle_land_detected"] = [0, 1], {"landed": [True, False]}
    topics["actuator_armed"][1]["armed"][-1] = True
    verdict, text = judged(topics)
    assert (verdict, "stops in the air" in text) == ("inconclusive", True), text


@pytest.mark.parametrize(
    ("task", "spare_bytes", "wanted"),
    [
        ("navigator", 296, "pass"),
        ("navigator", 60, "fail"),
        ("wq:nav_and_controllers", 280, "fail"),
    ],
)
def test_a_stack_is_judged_by_its_task_and_what_is_left(judged, task, spare_bytes, wanted):
    warnings = [
        (time_s, f"[load_mon] {task} low on stack! ({left} bytes left)")
        for time_s, left in ((3, 298), (4, spare_bytes))
    ]
    verdict, text = judged(board_flight(), *warnings)
    assert (verdict, task in text) == (wanted, True)
    names = [list(name.encode().ljust(24, b"\0")) for name in ("gps", task)]
    stacks = [3, 4], {"stack_free": [250, spare_bytes], "task_name": names}
    verdict, text = judged(board_flight() | {"task_stack_info": stacks})
    assert (verdict, f"{task} had {spare_bytes} bytes" in text) == (wanted, True)


OWN_FILTER = '''
from cbfgate import DebugMessage, Filter

class Fence(Filter):
    tuning = {"FNC_ON": 1}
    switch = "FNC_ON"
    debug = DebugMessage(
        """<message id="42610" name="FENCE_CALL">
        <field type="uint64_t" name="time_usec"/><field type="uint32_t" name="took_us"/>
        <field type="float[3]" name="asked"/><field type="float[3]" name="output"/></message>""",
        duration_us="took_us",
        input="asked",
    )
'''


@pytest.fixture
def own(tmp_path):
    """The name of a team's filter, and the topics of its flight."""
    (tmp_path / "fence.py").write_text(OWN_FILTER)
    times_s, debug = (topics := board_flight()).pop("cbf_debug")
    fields = {"took_us": debug["cbf_duration"], "asked": debug["input"], "output": debug["output"]}
    return f"{tmp_path / 'fence.py'}:Fence", topics | {"fence_call": (times_s, fields)}


def test_a_log_is_judged_as_a_teams_own_filter(own, tmp_path):
    name, topics = own
    path = write_log(tmp_path / "a.ulg", None, {"FNC_ON": 1}, topics=topics)
    done = cbfgate("check", path, "--filter", name, "--out", tmp_path / "out")
    assert done.returncode == 0, done.stdout
    verdict = verdict_of(tmp_path / "out")
    assert (verdict["filter"], verdict["tuning"]) == ("Fence", {"FNC_ON": 1})
    assert verdict["flights"][0]["checks"]["budget"]["value"] == pytest.approx(900e-6)
    assert "barrier" in verdict["flights"][0]["not_judged"]


def test_a_teams_own_filter_can_fail_or_be_off(own, judged):
    name, topics = own
    named = {"parameters": {"FNC_ON": 1}, "settings": Settings(filter=name)}
    verdict, text = judged(topics, more=[(5, parameter("FNC_ON", 0))], **named)
    assert (verdict, "FNC_ON was changed to 0" in text) == ("inconclusive", True)
    topics["fence_call"][1]["output"][100] = np.nan
    verdict, text = judged(topics, **named)
    assert (verdict, "NaN" in text) == ("fail", True)


def test_a_log_of_another_filter_than_the_named_one_is_refused(own, judged):
    for name in (own[0], "hardened"):
        with pytest.raises(InputError, match="parameters of the authors' filter"):
            judged(board_flight(), name=name)
    assert judged(board_flight(), name="fork")[0] == "pass"


def test_a_hardened_log_is_not_read_as_the_closed_form(judged):
    with pytest.raises(InputError, match="parameters of the hardened filter"):
        judged(board_flight(), parameters=PAPER_TUNING | HARDENED_DEFAULTS, name="closed-form")


def test_a_log_from_before_the_stopping_rule_is_still_the_hardened_filters():
    assert registry.in_log(PAPER_TUNING | HARDENED_DEFAULTS).name == "hardened"


@pytest.mark.parametrize(("adapted_m_s", "wanted"), [(0.0, "pass"), (2.0, "inconclusive")])
def test_collision_prevention_must_show_that_it_acted(judged, adapted_m_s, wanted):
    del (topics := board_flight())["cbf_debug"]
    setpoints = {"original_setpoint": [[2.0, 0]] * 2, "adapted_setpoint": [[adapted_m_s, 0]] * 2}
    topics["collision_constraints"] = [4, 5], setpoints
    verdict, text = judged(topics, parameters={"CP_DIST": 1.5}, name="collision-prevention")
    assert verdict == wanted, text
