"""Real PX4 on external vision and on optical flow, with no GPS."""

import pytest
from test_repeating import without_host_timings

from cbfgate import GpsLoss, VisionJump, velocity
from cbfgate.config.options import Options
from cbfgate.record import storage
from cbfgate.verdict.explain import explain
from support import fly

NO_GPS = {"EKF2_GPS_CTRL": 0, "SYS_HAS_GPS": 0}
VISION = NO_GPS | {"EKF2_EV_CTRL": 15, "EKF2_HGT_REF": 3, "EKF2_MAG_TYPE": 5, "SYS_HAS_MAG": 0}
FLOW = NO_GPS | {"EKF2_OF_CTRL": 1, "EKF2_HGT_REF": 0}


def on(px4, others):
    return Options(rig="px4", px4=px4.folder, others=others)


@pytest.mark.parametrize("aircraft", [VISION, FLOW], ids=["vision", "flow"])
def test_it_goes_to_a_place_stops_at_the_wall_and_repeats(px4, tmp_path, aircraft):
    places_m = []

    async def scenario(drone):
        await drone.take_off()
        places_m.append((await drone.go_to(1.5, 0, 3, heading=0, seconds=8)).final_position_ned_m)
        await drone.fly(velocity(north=2.0), seconds=7)

    result = fly(tmp_path / "one", scenario, options=on(px4, aircraft))
    assert result.verdict == "pass", explain(result)
    assert places_m[0] == pytest.approx([1.5, 0, -3], abs=0.6)
    fly(tmp_path / "two", scenario, options=on(px4, aircraft))
    assert without_host_timings(tmp_path / "one") == without_host_timings(tmp_path / "two")


@pytest.mark.parametrize("is_reset", [True, False])
def test_px4_follows_a_jump_at_once_only_if_it_is_told(px4, tmp_path, is_reset):
    async def scenario(drone):
        await drone.take_off()
        drone.inject(VisionJump((3, 0, 0), is_reset))
        await drone.fly(velocity(), seconds=0.6)

    fly(tmp_path, scenario, "empty", on(px4, VISION), expects="nothing")
    north_m = storage.load(tmp_path).estimate["position_ned_m"][-1, 0]
    assert north_m == pytest.approx(3 * is_reset, abs=0.4)


def test_a_fault_of_a_gps_that_is_not_there_is_not_flown(px4, tmp_path):
    async def scenario(drone):
        drone.inject(GpsLoss())

    assert "does not fly on a GPS" in fly(tmp_path, scenario, options=on(px4, VISION)).not_flown


def test_an_aircraft_that_cannot_arm_is_told_px4s_reasons(px4, tmp_path):
    result = fly(tmp_path, lambda drone: drone.take_off(), options=on(px4, {"SYS_HAS_MAG": 3}))
    assert (result.verdict, "PX4 says: " in explain(result)) == ("inconclusive", True)
