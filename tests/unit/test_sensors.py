"""The aircraft's sensors: which it has, how noisy they are, and what the camera misses."""

import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from cbfgate import DarkSurfaces, InputError, RangeWrap, Sunlight, ThinThingsLost, judge
from cbfgate.config import releases
from cbfgate.config._flown import flown_of
from cbfgate.config._sources import sources_of
from cbfgate.config.options import Options
from cbfgate.config.parameter_file import read_parameter_file
from cbfgate.filters import registry
from cbfgate.filters._disabling import disabling
from cbfgate.flight.plan import make_plan
from cbfgate.link.messages import Codec, split_frames
from cbfgate.rigs._matching import thrust_for
from cbfgate.rigs.px4 import hil
from cbfgate.rigs.px4._arming import why_not_arming
from cbfgate.rigs.simulation import body_at_rest
from cbfgate.verdict.baseline import AcceptedFlight, Baseline, Span
from cbfgate.verdict.compare import compare
from cbfgate.verdict.run import RunVerdict
from support import spoiled

V15 = {"EKF2_EV_CTRL": 15, "EKF2_OF_CTRL": 0, "EKF2_GPS_CTRL": 7, "SYS_HAS_GPS": 1}
V17 = V15 | {"EKF2_EV_CTRL": 0, "EKF2_OF_CTRL": 1}


@pytest.mark.parametrize(
    ("defaults", "given", "sources"),
    [
        (V15, V15, "gps"),
        (V17, {}, "gps"),
        (V15, {"EKF2_GPS_CTRL": 0}, "vision"),
        (V15, {"EKF2_HGT_REF": 3}, "gps vision"),
        (V15, {"SYS_HAS_GPS": 0, "EKF2_OF_CTRL": 1}, "flow"),
        (V17, {"SYS_HAS_GPS": 0, "EKF2_EV_CTRL": 15}, "vision"),
        (V17, {"EKF2_GPS_CTRL": 0}, "flow"),
        (V15, {"EKF2_GPS_CTRL": 0, "EKF2_EV_CTRL": 0}, ""),
    ],
)
def test_the_parameters_choose_the_position_sources(defaults, given, sources):
    assert sources_of(given, defaults) == tuple(sources.split())


def test_all_of_a_file_is_flown_that_needs_no_hardware():
    flown = "RTL_RETURN_ALT THR_MDL_FAC COM_LOW_BAT_ACT EKF2_EV_CTRL SYS_HAS_MAG GF_ACTION"
    kept_out = "CAL_ACC0_ID SER_TEL2_BAUD EKF2_EV_POS_X COM_RC_IN_MODE COM_ARM_SDCARD EKF2_MAG_TYPE"
    known = dict.fromkeys(f"{flown} {kept_out}".split(), 1)
    assert [*flown_of(known | {"NOT_IN_THIS_BUILD": 1}, known)] == flown.split()


def test_real_noise_is_as_large_as_px4s_and_vibration_adds_up_to_nothing():
    body = body_at_rest(make_plan(Options(), "flight", Path(), "empty").setup)
    body.on_floor, sensors, codec = False, hil.Sensors([1], is_noisy=True), Codec(0, 0)
    data = b"".join(sensors.readings(4000 * step, body) for step in range(1, 5001))
    messages = list(map(codec.decode, split_frames(data)))
    imu = np.array([(m.yacc, m.xgyro) for m in messages if m.get_type() == "HIL_SENSOR"])
    gps = np.array([(m.alt / 1e3, m.vd / 100) for m in messages if m.get_type() == "HIL_GPS"])
    assert [*imu.std(axis=0), *gps.std(axis=0)] == pytest.approx([1.7, 0.14, 0.5, 0.158], rel=0.15)
    # The mean of a second of white noise would be a sixteenth of it.
    assert imu[:, 0].reshape(-1, 250).mean(axis=1).std() < 1.7 / 100


WALL_WITH_A_WIRE = np.tile([4.0, 4.0, 1.0, 4.0, 2.0, 2.0, np.inf], (3, 1))


@pytest.mark.parametrize(
    ("fault", "middle_row"),
    [
        (DarkSurfaces(3.0), [np.nan, np.nan, 1, np.nan, 2, 2, np.inf]),
        (Sunlight(0.4), [4, 4, np.nan, np.nan, np.nan, 2, np.inf]),
        (ThinThingsLost(), [4, 4, np.nan, np.nan, 2, 2, np.inf]),
        (RangeWrap(2.5), [1.5, 1.5, 1, 1.5, 2, 2, np.inf]),
    ],
)
def test_what_a_fault_of_the_camera_reads(fault, middle_row):
    np.testing.assert_array_equal(fault.pixels(WALL_WITH_A_WIRE)[1], middle_row)


def bson(size=None, padding=b""):
    body = b"\x01CBF_EPSILON\0" + struct.pack("<d", np.float32(0.85)) + b"\x10RTL_TYPE\0\1\0\0\0"
    return struct.pack("<i", len(body) + 5 if size is None else size) + body + b"\0" + padding


@pytest.mark.parametrize("data", [bson(), bson(size=0), bson(padding=b"\xff" * 99)])
def test_the_file_of_param_save_is_read(tmp_path, data):
    (tmp_path / "params").write_bytes(data)
    choice = read_parameter_file(tmp_path / "params")
    assert (choice.values, choice.unapplied) == ({"CBF_EPSILON": 0.85}, {"RTL_TYPE": 1})
    (tmp_path / "params").write_bytes(data[:20])
    with pytest.raises(InputError, match="cut short"):
        read_parameter_file(tmp_path / "params")


def test_the_hover_thrust_is_read_through_the_thrust_curve():
    vehicle = make_plan(Options(), "flight", Path(), "empty").setup.vehicle
    assert thrust_for(vehicle, 1, {}) == vehicle.hover_output
    assert thrust_for(vehicle, 1, {"THR_MDL_FAC": 1}) == pytest.approx(vehicle.hover_output**2)


@pytest.mark.parametrize(("release", "off"), [(1, [4]), (3, [0, 3])])
def test_the_stick_mode_that_switches_collision_prevention_off_is_named(release, off):
    def named(mode):
        given = {"CP_DIST": 1.5, "MPC_POS_MODE": mode}
        return "MPC_POS_MODE" in "".join(
            disabling(registry.STOCK, given, releases.RELEASES[release])
        )

    assert list(filter(named, (0, 3, 4))) == off


def test_px4s_reasons_for_not_arming_are_quoted(tmp_path):
    lines = "WARN  [health] Preflight Fail: no heading reference\t\nINFO  [px4] other\n" * 3
    (tmp_path / "log").write_text(lines)
    assert why_not_arming(tmp_path / "log") == ". PX4 says: no heading reference"


def test_a_whole_aircraft_takes_only_the_filters_tuning_from_the_run():
    options = Options(params={"CBF_EPSILON": 0.8, "MC_ROLLRATE_P": 0.4})
    parameters = make_plan(options, "flight", Path(), "empty", vehicle="paper").setup.parameters
    assert (parameters["CBF_EPSILON"], "MC_ROLLRATE_P" in parameters) == (0.8, False)


def noisy(record):
    return replace(record, header=record.header.model_copy(update={"sensor_noise": "real"}))


@pytest.mark.parametrize(("error_m_s", "verdict"), [(0.1, "pass"), (0.0, "fail"), (-0.1, "fail")])
def test_a_dip_of_h_is_allowed_only_where_the_estimate_explains_it(safe_record, error_m_s, verdict):
    """The estimate says that the vehicle is slower than it is, as slow, or faster."""
    dipped = spoiled(noisy(safe_record), "debug", "h", -0.6, -5)
    record = spoiled(dipped, "estimate", "velocity_ned_m_s", lambda v: v - (error_m_s, 0, 0))
    h = next(m for m in judge(record).checks["barrier"].measures if m.label == "reported h")
    assert (h.verdict, h.value) == (verdict, pytest.approx(-0.6))


def test_braking_that_a_tilt_limit_takes_away_is_a_miss(safe_record):
    def lost(record):
        return next(m for m in judge(record).checks["agreement"].measures if "braking" in m.label)

    debug, commands = (
        safe_record.debug,
        np.zeros(len(safe_record.debug), safe_record.commands.dtype),
    )
    push = np.einsum(
        "nij,nj->ni", safe_record.ned_from_body(debug["time_s"]), debug["output_frd_m_s2"]
    )
    commands["time_s"], commands["acceleration_ned_m_s2"] = debug["time_s"], push
    commands["down_ned"] = (0, 0, 9.81) - push
    record = replace(safe_record, commands=commands)
    assert lost(record).verdict == "pass"
    limited = spoiled(
        record, "commands", "down_ned", lambda d: d.clip((-0.7, -0.7, 0), (0.7, 0.7, 99))
    )
    assert lost(limited).verdict == "fail"


@pytest.mark.parametrize(("noise", "verdict"), [("quiet", "fail"), ("real", "pass")])
def test_margins_are_not_compared_across_a_change_of_the_noise(safe_record, noise, verdict):
    span = {"clearance": Span(low=3.0, high=3.0)}
    before = AcceptedFlight(failing=[], measures=span, relative_cost=None, outline=None)
    baseline = Baseline(rig="px4", runs=1, firmware=None, flights={"flight": before})
    run = RunVerdict.unflown(Options(rig="px4"), None).model_copy(update={"sensor_noise": noise})
    compared = compare(baseline, run.with_flights([judge(safe_record)], []))
    assert (compared.verdict, "quiet" in "".join(compared.comparison.notes)) == (
        verdict,
        noise == "real",
    )
