"""Each check passes a safe flight, and catches that flight with one thing wrong."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from cbfgate import Setpoint
from cbfgate.barrier.equations import closed_form
from cbfgate.checks.agreement import check_agreement
from cbfgate.checks.continuity import departures_m_s2
from cbfgate.checks.extent import extent_of
from cbfgate.checks.judge import CHECKS, judge
from cbfgate.config.options import Options
from cbfgate.config.settings import Limits
from cbfgate.filters.reference import Reference
from cbfgate.filters.solver import Commands, memory_may_steer
from cbfgate.record.data import COMMAND, TABLES, Event, Goal, Obstacle
from cbfgate.search.case import Case
from cbfgate.search.outcome import fly_in_full
from cbfgate.verdict.explain import explain
from cbfgate.world.solids import box, sphere
from support import ROOT, fly, spoiled


def with_header(record, **fields):
    return replace(record, header=record.header.model_copy(update=fields))


def with_event(record, kind, time_s=None):
    event = Event(time_s=record.end_s if time_s is None else time_s, kind=kind, text=kind)
    return with_header(record, events=[*record.header.events, event])


def with_solid(record, solid, **times):
    return replace(record, obstacles=[*record.obstacles, Obstacle(solid, "solid", **times)])


def beside_the_end(record, distance_m):
    return sphere("ball", record.truth["position_ned_m"][-1] + (0, distance_m + 0.1, 0), 0.1)


def test_a_safe_flight_passes_all_six(safe_record):
    checks = judge(safe_record).checks
    assert {name: check.verdict for name, check in checks.items()} == dict.fromkeys(
        ["clearance", "barrier", "budget", "agreement", "progress", "evidence"], "pass"
    )
    nearest_m = 8 - safe_record.truth["position_ned_m"][:, 0].max()
    assert checks["clearance"].value == pytest.approx(nearest_m, abs=1e-6)
    assert 0 < checks["barrier"].details["negative_share"] < 1


def test_a_path_through_a_solid_is_a_hit_though_the_rig_felt_nothing(safe_record):
    def hits(distance_m):
        record = with_solid(safe_record, beside_the_end(safe_record, distance_m))
        return [m.key for m in judge(record).checks["clearance"].measures].count("contact")

    assert (hits(0.05), hits(-0.05)) == (0, 1)


def test_speed_past_an_obstacle_does_not_widen_the_envelope(safe_record):
    top_m_s = safe_record.truth["velocity_ned_m_s"][:, 0].max()
    assert extent_of(safe_record)["speed_m_s"][1] == pytest.approx(top_m_s, abs=0.1)
    sliding = spoiled(safe_record, "truth", "velocity_ned_m_s", (0, 11, 0), slice(-200, None))
    assert extent_of(sliding)["speed_m_s"] == extent_of(safe_record)["speed_m_s"]
    assert extent_of(replace(safe_record, obstacles=[]))["speed_m_s"] == [0, 0]


UNMET = Goal(label="speed", value=1.0, limit=2.0, at_least=True, time_s=5.0)


def repeating(record, row):
    debug = record.debug.copy()
    debug[row] = record.debug[row - 1]
    debug["time_s"] = record.debug["time_s"]
    return replace(record, debug=debug)


def without_view(record):
    return spoiled(spoiled(record, "debug", "h1_m_s", 0), "debug", "h2_m_s", 0)


def braking(record):
    return spoiled(record, "debug", "output_frd_m_s2", lambda a: a - np.eye(3)[0] * 0.6)


def with_commands(record, push_m_s2, lean):
    """As PX4 would report them, with an error in one sample."""
    commands = np.zeros(len(record.debug), COMMAND)
    commands["time_s"] = times_s = record.debug["time_s"]
    output = np.einsum("nij,nj->ni", record.ned_from_body(times_s), record.debug["output_frd_m_s2"])
    commands["acceleration_ned_m_s2"], commands["down_ned"] = (
        output,
        output * (-1, -1, 0) + (0, 0, 9.81),
    )
    commands["down_ned"] /= 9.81
    commands["acceleration_ned_m_s2"][-50] += push_m_s2
    commands["down_ned"][-50] += lean
    return replace(record, commands=commands)


def test_a_controller_that_flies_the_output_agrees(safe_record):
    measures = judge(with_commands(safe_record, 0, 0)).checks["agreement"].measures
    assert [m.verdict for m in measures if "controller flew" in m.label] == ["pass"]


@pytest.mark.parametrize(
    ("up_m_s2", "steeper", "agrees"), [(4, 1.1, True), (4, 1.6, False), (0, 1.1, False)]
)
def test_only_full_thrust_excuses_a_steeper_tilt(safe_record, up_m_s2, steeper, agrees):
    reference, debug = Reference(safe_record), safe_record.debug[-5:].copy()
    output = np.array([2.5, 0, -up_m_s2])
    debug["output_frd_m_s2"] = output @ reference.attitude(debug["time_s"])
    commands = np.zeros(len(debug), COMMAND)
    commands["time_s"], commands["acceleration_ned_m_s2"] = debug["time_s"], output
    commands["down_ned"] = (-2.5 * steeper / 9.81, 0, 1)
    departures = departures_m_s2(replace(safe_record, commands=commands), reference, debug)
    assert (departures.max() < 0.01) == agrees


def as_closed_form(record, share=1.0):
    """The outputs of the authors' later filter, which is linear in h and has no gains."""
    tuning, debug, reference = record.header.parameters, record.debug.copy(), Reference(record)
    rows = np.flatnonzero(record.has_changed)
    nominals = Commands.recover(record, reference, rows, np.zeros(len(rows))).nominal_m_s2
    clamps = np.array([tuning[f"CBF_CLAMP_{axes}"] for axes in ("XY", "XY", "Z")])
    times_s = debug["time_s"][rows]
    found = reference.answer(times_s, 0, reference.remembered(debug[rows]))
    for row, nominal, lf, lg in zip(rows, nominals, found.lf, found.lg_frd, strict=True):
        wanted = closed_form(nominal, lg, -lf - tuning["CBF_ALPHA"] * debug["h"][row])
        answer = np.nan_to_num(nominal + share * (wanted - nominal)).clip(-clamps, clamps)
        last = debug["output_frd_m_s2"][row - 1]
        debug["output_frd_m_s2"][row] = last + tuning["CBF_LP_GAIN_OUT"] * (answer - last)
    unused = {"CBF_QP_GAIN_X": 10.0, "CBF_QP_GAIN_Z": 0.1}
    return with_header(without_view(replace(record, debug=debug)), parameters=tuning | unused)


@pytest.mark.parametrize(("share", "verdict"), [(1.0, "pass"), (0.9, "fail"), (1.1, "fail")])
def test_the_closed_form_is_held_to_its_own_equation(safe_record, share, verdict):
    assert check_agreement(as_closed_form(safe_record, share), Limits()).verdict == verdict


FAULTS = {
    "too near": ("clearance", lambda r: with_solid(r, beside_the_end(r, 0.55))),
    "contact": ("clearance", lambda r: with_event(r, "contact")),
    "sinks": (
        "clearance",
        lambda r: spoiled(r, "truth", "position_ned_m", (6, 0, -0.5), slice(-3, None)),
    ),
    "low h": ("barrier", lambda r: spoiled(r, "debug", "h", -1.01, -50)),
    "low h2": ("barrier", lambda r: spoiled(r, "debug", "h2_m_s", -0.51, -50)),
    "NaN output": ("barrier", lambda r: spoiled(r, "debug", "output_frd_m_s2", np.nan, -50)),
    "too fast to stop": ("barrier", lambda r: spoiled(r, "truth", "velocity_ned_m_s", 3.0, -50)),
    "one slow call": ("budget", lambda r: spoiled(r, "debug", "duration_s", 0.00251, -50)),
    "one QP failure": ("budget", lambda r: spoiled(r, "debug", "qp_fail", True, -50)),
    "flattering h": ("agreement", lambda r: spoiled(r, "debug", "h", lambda h: h + 0.5)),
    "constant h": ("agreement", lambda r: spoiled(r, "debug", "h", 1.0)),
    "wrong h1": ("agreement", lambda r: spoiled(r, "debug", "h1_m_s", lambda h: 2 * h)),
    "weak braking": (
        "agreement",
        lambda r: spoiled(r, "debug", "output_frd_m_s2", lambda a: a.clip(min=-0.3)),
    ),
    "needless braking": (
        "agreement",
        lambda r: spoiled(r, "debug", "output_frd_m_s2", lambda a: a - np.eye(3)[0] * 0.6),
    ),
    "no clamp": ("agreement", lambda r: spoiled(r, "debug", "output_frd_m_s2", lambda a: a - 4)),
    "one wrong h": ("agreement", lambda r: spoiled(r, "debug", "h", lambda h: h + 0.5, -50)),
    "slightly flattering h": ("agreement", lambda r: spoiled(r, "debug", "h", lambda h: h + 0.1)),
    "slight lasting skew": (
        "agreement",
        lambda r: spoiled(r, "debug", "output_frd_m_s2", lambda a: a + np.eye(3)[1] * 0.1),
    ),
    "made-up slack": ("agreement", lambda r: spoiled(r, "debug", "slack", lambda s: s + 1)),
    "one idle step": ("agreement", lambda r: repeating(r, len(r.debug) // 2)),
    "one skewed output": (
        "agreement",
        lambda r: spoiled(r, "debug", "output_frd_m_s2", lambda a: a + np.eye(3)[1] * 0.9, -50),
    ),
    "needless closed form": ("agreement", lambda r: braking(without_view(r))),
    "another output flown": ("agreement", lambda r: with_commands(r, (0, 0, 0.5), 0)),
    "another tilt flown": ("agreement", lambda r: with_commands(r, 0, (0.05, 0, 0))),
    "unmet goal": ("progress", lambda r: with_header(r, goals=[UNMET])),
    "hung": ("progress", lambda r: with_event(r, "firmware")),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_fails_its_check(safe_record, fault):
    name, spoil = FAULTS[fault]
    result = judge(spoil(safe_record))
    assert (result.verdict, result.checks[name].verdict) == ("fail", "fail")


def idle(record):
    """The flight until just before the filter first brakes."""
    debug = record.live_debug
    is_braking = debug["input_frd_m_s2"][:, 0] - debug["output_frd_m_s2"][:, 0] > 0.5
    end_s = debug["time_s"][is_braking & (debug["time_s"] > record.airborne_s + 1)][0]
    tables = {name: getattr(record, name) for name in TABLES}
    return replace(record, **{name: t[t["time_s"] < end_s] for name, t in tables.items()})


DOUBTS = {
    "no intervention": ("evidence", idle),
    "debug hole": ("evidence", lambda r: replace(r, debug=np.delete(r.debug, range(-80, -60)))),
    "lost frame": ("evidence", lambda r: replace(r, pictures=np.delete(r.pictures, -9))),
    "blind": ("evidence", lambda r: spoiled(r, "pictures", "nearest_frd_m", np.nan)),
    "wrong range": ("evidence", lambda r: spoiled(r, "pictures", "nearest_frd_m", lambda p: p / 2)),
    "mode change": ("evidence", lambda r: with_event(r, "mode")),
    "untimed": ("budget", lambda r: spoiled(r, "debug", "duration_s", 0.0)),
    "no take-off": ("clearance", lambda r: with_header(r, airborne_s=None)),
}


@pytest.mark.parametrize("doubt", DOUBTS)
def test_a_flight_that_proves_nothing_is_inconclusive(safe_record, doubt):
    name, spoil = DOUBTS[doubt]
    result = judge(spoil(safe_record))
    assert (result.verdict, result.checks[name].verdict) == ("inconclusive", "inconclusive")


@pytest.mark.parametrize("name", CHECKS)
def test_every_check_brings_a_record_that_it_does_not_pass(safe_record, name):
    # `evidence` judges the test and not the firmware, so its worst is inconclusive.
    examples, wanted = (DOUBTS, "inconclusive") if name == "evidence" else (FAULTS, "fail")
    spoil = next((spoil for check, spoil in examples.values() if check == name), None)
    assert spoil, f"add a record that fails {name} to FAULTS"
    verdicts = [CHECKS[name](each, Limits()).verdict for each in (safe_record, spoil(safe_record))]
    assert verdicts == ["pass", wanted]


def test_steering_round_a_remembered_obstacle_agrees_but_a_wrong_h_does_not(tmp_path):
    found = json.loads((ROOT / "tests" / "scenarios" / "found.json").read_text())
    case = Case.model_validate(found["hardened6"])
    record = fly_in_full(Options(filter="hardened"), case, "found::case[hardened6]", tmp_path)
    assert check_agreement(record, Limits()).verdict == "pass"
    flattered = spoiled(record, "debug", "h", lambda h: h + 2)
    assert check_agreement(flattered, Limits()).verdict == "fail"

    live, reference = record.live_debug, Reference(record)
    is_steered = memory_may_steer(live["h"], next(reference.expected(live))) & (live["h"] < 1)
    rows = np.searchsorted(record.debug["time_s"], live["time_s"][is_steered])
    reckless = spoiled(
        record, "debug", "output_frd_m_s2", live["input_frd_m_s2"][is_steered] / 2, rows
    )
    assert "shortfall" in check_agreement(reckless, Limits()).label


def test_untimed_firmware_is_told_the_command(safe_record):
    assert "cbfgate patch" in explain(judge(DOUBTS["untimed"][1](safe_record)))


def test_a_thin_obstacle_between_two_samples_is_found(safe_record):
    sparse = replace(safe_record, truth=safe_record.truth[::250])
    middle = sparse.truth["position_ned_m"][-7:-5].mean(axis=0)
    result = judge(with_solid(sparse, box("wire", middle, (0.002, 0.002, 0.002))))
    assert result.checks["clearance"].value < 0.002


def test_firmware_parameters_do_not_move_the_limits(safe_record):
    lax = with_header(safe_record, parameters=safe_record.header.parameters | {"CBF_EPSILON": 0.1})
    check = judge(with_solid(lax, beside_the_end(lax, 0.55))).checks["clearance"]
    assert (check.verdict, check.limit) == ("fail", 0.6)


def test_strict_removes_the_allowances(safe_record):
    near = with_solid(safe_record, beside_the_end(safe_record, 0.68))
    assert judge(near).checks["clearance"].verdict == "pass"
    strict = judge(near, Limits().strict()).checks
    assert (strict["clearance"].verdict, strict["barrier"].verdict) == ("fail", "fail")


def test_a_spawned_obstacle_has_a_grace_time(safe_record):
    dipped = spoiled(safe_record, "debug", "h", -3.0, -50)
    far = sphere("ball", (0, 50, 0), 1)
    dip_s = safe_record.debug["time_s"][-50]
    assert judge(with_solid(dipped, far, from_s=dip_s - 0.9)).checks["barrier"].verdict == "pass"
    assert judge(with_solid(dipped, far, from_s=dip_s - 1.1)).checks["barrier"].verdict == "fail"


def test_a_rig_fault_withdraws_only_the_failures_after_it(safe_record):
    dipped, dip_s = spoiled(safe_record, "debug", "h", -3.0, -50), safe_record.debug["time_s"][-50]
    assert judge(with_event(dipped, "rig", dip_s - 0.1)).verdict == "inconclusive"
    assert judge(with_event(dipped, "rig", dip_s + 0.1)).verdict == "fail"


def test_a_control_flight_must_breach(safe_record):
    control = with_header(safe_record, expects="breach")
    assert judge(control).verdict == "inconclusive"
    assert judge(with_event(control, "contact")).verdict == "pass"


def test_a_failure_says_what_when_where_and_how_much(safe_record):
    record = with_header(spoiled(safe_record, "debug", "h", -1.25, -1), repeat="cbfgate again")
    text, (north_m, *_) = explain(judge(record)), record.truth["position_ned_m"][-1]
    assert "reported h was -1.250, which is 0.850 below the limit of -0.400" in text
    assert f"at {record.debug['time_s'][-1]:.2f} s, {north_m:.2f} m north" in text
    assert text.endswith("repeat: cbfgate again")


def test_the_hardened_filter_agrees_with_its_rule_while_the_nose_weaves(tmp_path):
    async def weave(drone):
        await drone.take_off(height=2.0)
        await drone.fly(lambda now: Setpoint(None, (2, 0, 0), None, 30 * np.sin(now.time_s)), 7)

    result = fly(tmp_path, weave, options=Options(filter="hardened"))
    assert result.checks["agreement"].verdict == "pass", explain(result)


@pytest.mark.parametrize(("h", "verdict"), [(-1.5, "pass"), (0.5, "fail")])
def test_the_view_may_give_way_only_to_escape_what_appeared_too_near(safe_record, h, verdict):
    time_s = safe_record.debug["time_s"][-50]
    record = with_solid(safe_record, beside_the_end(safe_record, 5.0), from_s=time_s - 0.1)
    record = spoiled(spoiled(record, "debug", "h", h, -50), "debug", "h2_m_s", -0.6, -49)
    assert judge(record).checks["barrier"].verdict == verdict


def test_on_a_malformed_feed_agreement_leaves_it_to_the_outcome(safe_record):
    wrong = spoiled(safe_record, "debug", "h", lambda h: h + 2)
    assert judge(wrong).checks["agreement"].verdict == "fail"
    for column, value in (("count", 255), ("total", 0), ("points_frd_m", np.nan)):
        malformed = spoiled(wrong, "chunks", column, value, slice(None, None, 3))
        assert judge(malformed).checks["agreement"].verdict == "pass"


def test_calls_that_were_not_reported_are_named_as_such(safe_record):
    commands = np.zeros(len(safe_record.debug), safe_record.commands.dtype)
    commands["time_s"] = safe_record.debug["time_s"]
    result = judge(replace(safe_record, commands=commands, debug=safe_record.debug[::2]))
    assert (result.verdict, result.causes) == ("inconclusive", [])
    assert "calls were not reported" in result.checks["agreement"].label


def test_a_filter_states_how_long_its_points_live(safe_record, monkeypatch):
    """From 0.3 s after the last chunk, this one is idle."""
    last_s = safe_record.end_s - 2
    record = replace(safe_record, chunks=safe_record.chunks[safe_record.chunks["time_s"] < last_s])
    debug, stop = record.debug.copy(), np.searchsorted(record.debug["time_s"], last_s + 0.3)
    for column in debug.dtype.names[1:]:
        debug[column][stop:] = debug[column][stop]

    def is_idle():
        measures = judge(replace(record, debug=debug)).checks["agreement"].measures
        return "agreement: idle filter" in [measure.id for measure in measures]

    assert is_idle()
    monkeypatch.setattr("cbfgate.AuthorsFilter.point_life_s", 0.3)
    assert not is_idle()


@pytest.mark.parametrize(("source", "verdict"), [("flow", "pass"), ("gps", "inconclusive")])
def test_a_wrong_heading_is_no_wrong_velocity_on_optical_flow(safe_record, source, verdict):
    turn = Rotation.from_euler("z", 8, degrees=True)

    def turned(attitudes):
        return (turn * Rotation.from_quat(attitudes, scalar_first=True)).as_quat(scalar_first=True)

    record = spoiled(safe_record, "estimate", "attitude_wxyz", turned)
    record = spoiled(record, "estimate", "velocity_ned_m_s", turn.apply)
    record = with_header(record, position_sources=(source,), sensor_noise="quiet")
    measures = judge(record).checks["evidence"].measures
    assert next(m for m in measures if "estimated velocity" in m.label).verdict == verdict
