"""The user's aircraft, from SDF or from the settings, and the room and parameters that it needs."""

import math

import numpy as np
import pytest
import trimesh

from cbfgate.base.errors import InputError
from cbfgate.conducting import equipment
from cbfgate.conducting.gather import gather
from cbfgate.config.options import Options
from cbfgate.config.settings import Limits, Settings, load_settings
from cbfgate.flight.plan import make_plan
from cbfgate.gate.rejudge import rejudge
from cbfgate.rigs.px4._airframe import parameters_of
from cbfgate.verdict.run import RunVerdict
from cbfgate.world.vehicle import load_vehicle
from scenes import HEXA, OCTO, TINY, write_aircraft, write_multirotor
from support import fly, into_the_wall

WEIGHT_N = 2.04 * 9.80665


def options_for(folder, aircraft, *assignments, more="", strict=False):
    config = write_aircraft(folder / "mine.toml", aircraft, more)
    return gather(rig="model", config=config, assignments=assignments, strict=strict)


def setup_of(options, folder, **changes):
    return make_plan(options, "flight", folder, "wall", **changes).setup


def test_a_canted_rotor_lifts_less_and_yaws_more(tmp_path):
    upright = load_vehicle(write_multirotor(tmp_path / "upright.sdf", rotors=6))
    canted = load_vehicle(write_multirotor(tmp_path / "canted.sdf", rotors=6, cant_rad=0.4))
    speeds = [v.rotors[0].speed_rad_s(v.hover_output) for v in (upright, canted)]
    assert (speeds[0] / speeds[1]) ** 2 == pytest.approx(math.cos(0.4))
    for plain, rotor in zip(upright.rotors, canted.rotors, strict=True):
        yaw_m = 0.25 * math.sin(0.4) + 0.016 * math.cos(0.4)
        assert rotor.effect[2] == pytest.approx(math.copysign(yaw_m, plain.effect[2]))


def test_px4_is_told_of_the_yaw_that_the_cant_gives(tmp_path):
    """Canted against its drag, a rotor yaws the vehicle the other way."""
    told = [
        parameters_of(load_vehicle(write_multirotor(tmp_path / "v.sdf", cant_rad=cant_rad)))
        for cant_rad in (0, 0.3, -0.3)
    ]
    assert [each["CA_ROTOR0_KM"] for each in told] == pytest.approx([0.05, 0.05, -0.05])


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"cant_rad": 1.1}, "canted by up to 63 degrees, cannot hold 2.04 kg"),
        ({"cant_rad": 2.0}, "rotor 0 is canted 115 degrees"),
        ({"cant_rad": -0.064}, "cannot yaw"),
        ({"thrust": 0.02}, "<maxRotVelocity> .* 22.4 would lift twice the weight"),
        ({"drag": 0.01}, "drag holds the vehicle to"),
        ({"centre": "0.15 0 0"}, "out of balance"),
        ({"axis": "1 0 0"}, "turns about an axis 90 degrees"),
        ({"rotors": 3}, "This one has 3"),
        ({"shape": "<box><size>200 200 100</size></box>"}, "sizes are in metres"),
    ],
)
def test_an_sdf_that_px4_could_not_fly_is_refused_for_its_own_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=rf"v\.sdf:\d+: .*{cause}"):
        load_vehicle(write_multirotor(tmp_path / "v.sdf", **changes))


def test_slow_rotors_idle_slowly_and_gazebos_own_controller_gives_way(tmp_path):
    controller = '<plugin filename="x.so" name="gz::sim::systems::MulticopterAttitudeControl"/>'
    path = write_multirotor(tmp_path / "v.sdf", thrust=0.02, top_rad_s=22.4, extra=controller)
    vehicle = load_vehicle(path)
    assert 4 * 0.02 * vehicle.rotors[0].speed_rad_s(0) ** 2 < WEIGHT_N / 4
    hover_rad_s = vehicle.rotors[0].speed_rad_s(vehicle.hover_output)
    assert 4 * 0.02 * hover_rad_s**2 == pytest.approx(WEIGHT_N)


@pytest.mark.parametrize("body", ["X3/base_link", "frame"])
def test_the_body_is_the_link_that_holds_the_rotors(tmp_path, body):
    named = load_vehicle(write_multirotor(tmp_path / "named.sdf", body=body))
    usual = load_vehicle(write_multirotor(tmp_path / "usual.sdf"))
    assert (named.base_link, parameters_of(named)) == (body, parameters_of(usual))


def test_rotors_and_sensors_are_placed_from_the_centre_of_mass(tmp_path):
    vehicle = load_vehicle(write_multirotor(tmp_path / "v.sdf", centre="0.03 0 0"))
    ahead_m = 0.03 * 2 / 2.04
    assert np.mean([r.position_frd_m[0] for r in vehicle.rotors]) == pytest.approx(-ahead_m)
    assert vehicle.sensor.mount_frd.position_m[0] == pytest.approx(0.1 - ahead_m)


def test_a_mesh_reaches_as_far_as_its_surface_and_not_its_box(tmp_path):
    trimesh.creation.icosphere(2, 0.5).export(tmp_path / "cage.stl")
    path = write_multirotor(tmp_path / "v.sdf", shape="<mesh><uri>cage.stl</uri></mesh>")
    assert load_vehicle(path).reach_m == pytest.approx(0.5, abs=0.01)


@pytest.mark.parametrize("aircraft", [TINY, HEXA, OCTO, OCTO | {"coaxial": True}])
def test_the_settings_describe_an_aircraft(tmp_path, aircraft):
    camera = "[camera]\nfov_deg = [80, 50]\nrange_m = 8\nrate_hz = 30"
    options = options_for(tmp_path, aircraft, "CBF_EPSILON=1.05", more=camera)
    vehicle = setup_of(options, tmp_path).vehicle
    assert vehicle.mass_kg == pytest.approx(aircraft["mass_kg"])
    assert len(vehicle.rotors) == aircraft["rotors"]
    assert sum(r.max_thrust_n for r in vehicle.rotors) == pytest.approx(aircraft["thrust_n"])
    across_m = aircraft["wheelbase_m"] + aircraft["propeller_m"]
    assert vehicle.reach_m == pytest.approx(across_m / 2, abs=0.005)
    sensor = vehicle.sensor
    assert (sensor.max_range_m, sensor.rate_hz) == (8, 30)
    assert math.degrees(sensor.vertical_fov_rad) == pytest.approx(50)


@pytest.mark.parametrize(
    ("changes", "more", "cause"),
    [
        ({"thrust_n": 2.25}, "", "thrust_n is that of all rotors together"),
        ({"thrust_n": 900}, "", "thrust_n is in newtons"),
        ({"wheelbase_m": 160}, "", "mine.toml:4: aircraft.wheelbase_m"),
        ({"propeller_m": 1.5}, "", "both are in metres"),
        ({"rotors": 5}, "", "4, 6, 8 or 12"),
        ({"coaxial": True}, "", "counts both of each pair"),
        ({"inertia_kg_m2": [1, 1, 2]}, "", "no body of this mass and size"),
        ({"mass_kg": None, "mass": 0.3}, "", "Did you mean mass_kg"),
        ({}, "[camera]\nrange_m = 0.1", "least range"),
        ({}, '[camera]\nmodel = "lidar"\nfov_deg = [80, 50]', "for a depth camera"),
        ({}, "[limits]\nsized_clearance_m = 0.1", "set clearance_m instead"),
    ],
)
def test_a_slip_in_the_description_is_named(tmp_path, changes, more, cause):
    with pytest.raises(InputError, match=cause):
        setup_of(options_for(tmp_path, TINY | changes, more=more), tmp_path)


def test_a_vehicle_and_an_aircraft_are_one_too_many(tmp_path):
    path = write_aircraft(tmp_path / "mine.toml", TINY)
    path.write_text('vehicle = "x500_d455"\n' + path.read_text())
    with pytest.raises(InputError, match="keep one of them"):
        load_settings(path)


@pytest.mark.parametrize(
    ("aircraft", "more", "strict", "clearance_m"),
    [
        (TINY, "", False, 0.35),
        (HEXA, "", False, 0.75),
        (OCTO, "", False, 0.95),
        (OCTO, "", True, 1.05),
        (TINY, "[limits]\nclearance_m = 0.6", False, 0.6),
    ],
)
def test_the_clearance_follows_the_size(tmp_path, aircraft, more, strict, clearance_m):
    options = options_for(tmp_path, aircraft, "CBF_EPSILON=1.05", more=more, strict=strict)
    assert setup_of(options, tmp_path).limits.clearance_m == clearance_m
    assert not options.settings.limits.looser_than(Limits())


def test_the_x500s_clearance_is_a_loosened_one_for_a_larger_aircraft(tmp_path):
    options = options_for(tmp_path, OCTO, more="[limits]\nclearance_m = 0.6")
    assert options.settings.limits.looser_than(Limits()) == ["clearance_m"]


def test_the_stock_vehicle_is_as_it_was(tmp_path):
    setup = setup_of(Options(), tmp_path)
    assert setup.limits == Limits()
    assert not {"MC_ROLLRATE_K", "MC_PITCHRATE_K", "MC_YAWRATE_K"} & {*setup.parameters}
    assert "aircraft" not in Settings().model_dump()


def test_a_margin_that_is_too_small_is_told_the_value_that_then_holds(tmp_path):
    with pytest.raises(InputError, match=r"reaches 0.71 m .* --param CBF_EPSILON=1.05,"):
        options_for(tmp_path, OCTO)
    options = options_for(tmp_path, OCTO, "CBF_EPSILON=1.05")
    result = fly(tmp_path / "flight", into_the_wall, options=options)
    assert (result.verdict, result.checks["clearance"].limit) == ("pass", 0.95)
    again = rejudge(tmp_path / "flight", Limits(), strict=False)
    assert again.flights[0].checks["clearance"].limit == 0.95


def test_a_flight_that_misses_a_clearance_of_the_users_names_the_margin_for_it(tmp_path):
    options = Options(settings=Settings(limits=Limits(clearance_m=1.3)))
    result = fly(tmp_path, into_the_wall, options=options)
    assert result.verdict == "fail"
    assert "--param CBF_EPSILON=1.4," in result.reason


def test_a_scenarios_own_vehicle_is_given_more_room_and_never_less(tmp_path):
    large = write_multirotor(tmp_path / "large.sdf", arm_m=0.6)
    small = write_multirotor(tmp_path / "small.sdf", arm_m=0.15)
    needed_m = [setup_of(Options(), tmp_path, vehicle=v).limits.clearance_m for v in (large, small)]
    assert needed_m == [0.95, 0.6]


@pytest.mark.parametrize(
    ("name", "value", "cure"), [("MPC_THR_MAX", 0.5, 0.86), ("MPC_THR_MIN", 0.65, 0.58)]
)
def test_another_aircrafts_thrust_limit_is_bad_input(tmp_path, name, value, cure):
    with pytest.raises(InputError, match=f"hovers at 0.73 .* --param {name}={cure}"):
        setup_of(Options(params={name: value}), tmp_path)
    assert setup_of(Options(params={name: cure}), tmp_path).parameters[name] == cure
    assert setup_of(Options(), tmp_path, params={name: value}).parameters[name] == value


def test_a_thrust_cap_suits_the_aircraft_that_it_came_from(tmp_path):
    options = options_for(tmp_path, TINY | {"thrust_n": 20}, "MPC_THR_MAX=0.5")
    assert setup_of(options, tmp_path).parameters["MPC_THR_MAX"] == 0.5


def test_only_rate_loops_that_nobody_tuned_are_fitted_and_those_are_not_cleared(tmp_path):
    options = options_for(tmp_path, TINY, "MC_ROLLRATE_P=0.05")
    tuning = setup_of(options, tmp_path).parameters
    assert "MC_ROLLRATE_K" not in tuning
    assert tuning["MC_PITCHRATE_K"] < 0.5
    flown = {"tuning": tuning, "equipment": equipment.digests(options.settings)}
    run = RunVerdict.unflown(options, None).model_copy(update=flown)
    (objection,) = equipment.differences(run, options.settings)
    assert "cbfgate chose MC_PITCHRATE_K, MC_YAWRATE_K" in objection
    heavier = options_for(tmp_path, TINY | {"mass_kg": 0.35}).settings
    assert "the settings name an [aircraft] of 0.35 kg" in next(equipment.differences(run, heavier))
