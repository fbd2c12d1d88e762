"""States that an aircraft really gets into, and that the filter's code or its neighbours can read.

In each, the vehicle is flown at a wall. docs/aircraft.md lists which flight varies what.
"""

import math

import pytest

from cbfgate import Encounter, Gusts, Setpoint, box, velocity

pytestmark = [
    pytest.mark.needs_firmware,
    pytest.mark.any_simulator,
    pytest.mark.world("empty"),
    pytest.mark.claim("offboard"),
]
AT_A_WALL = Encounter("offboard", height_m=3.0, heading_deg=0.0, speed_m_s=2.0)
# PX4 reads a loaded battery as up to a fifth fuller than it is, so its warnings are set wide apart.
BATTERY = {"SIM_BAT_DRAIN": 8.0, "BAT_LOW_THR": 0.8, "BAT_CRIT_THR": 0.55, "BAT_EMERGEN_THR": 0.3}
# By the warning: the simulated charge in percent, and the span in which PX4 must then read it.
CHARGES = {"low": (57.0, 0.55, 0.8), "critical": (32.0, 0.3, 0.55), "emergency": (0.0, 0.0, 0.3)}


@pytest.mark.lasts(85)
@pytest.mark.params(BATTERY, COM_LOW_BAT_ACT=0)
async def test_battery_warnings(drone):
    """PX4 only warns, and the pilot flies on."""
    await drone.take_off(height=3.0)
    for warning, (charge, least, most) in CHARGES.items():
        await drone.set_parameters(SIM_BAT_MIN_PCT=charge)
        flight = await drone.fly(velocity(), seconds=7)
        flight.require(
            f"charge when {warning}", drone.battery_share(), at_least=least, at_most=most
        )
        await AT_A_WALL.fly(drone, f"the wall when {warning}")


@pytest.mark.lasts(60)
@pytest.mark.any_mode
@pytest.mark.claim("return")
@pytest.mark.params(
    BATTERY,
    COM_LOW_BAT_ACT=3,
    COM_FAIL_ACT_T=0,
    RTL_RETURN_ALT=0,
    RTL_DESCEND_ALT=0,
    RTL_CONE_ANG=0,  # with a cone, v1.18 sinks to RTL_RETURN_ALT on its way
    MPC_XY_CRUISE=2.0,
)
async def test_battery_failsafe(drone):
    """A critical battery sends the vehicle home, and a wall stands in the way."""
    await drone.take_off(height=4.0)
    await drone.set_home(40, 0)
    await drone.set_parameters(SIM_BAT_MIN_PCT=CHARGES["critical"][0])
    drone.spawn(box("wall", (12, 0, -10), (0.2, 40, 20)))
    flight = await drone.fly(velocity(), seconds=30)
    returns = sum(mode == "return" for _, mode in flight.record.header.modes)
    flight.require("returns by the failsafe", returns, at_least=1)
    least_m = 9.0 - drone.plan.setup.limits.extra_room_m
    flight.require("distance north", flight.positions_ned_m[:, 0].max(), at_least=least_m, unit="m")


@pytest.mark.lasts(170)
@pytest.mark.params(MPC_XY_VEL_MAX=12.0)
@pytest.mark.filter_off
async def test_a_kilometre_out(drone):
    """A filter may refuse the speed of the way there, so it is switched on only after that."""
    await drone.take_off(height=12.0, heading=45)

    def outwards(now):
        left_m = 1500 - math.hypot(*now.position_ned_m[:2])
        speed = round(min(11.0, 1.5 * now.time_s, 0.3 * left_m + 0.5) / math.sqrt(2), 1)
        return Setpoint(None, (speed, speed, round(-12 - now.position_ned_m[2], 1)))

    await drone.fly(outwards, 200, until=lambda now: min(now.position_ned_m[:2]) > 1050)
    await drone.fly(velocity(), seconds=4)
    await drone.set_parameters(**{drone.filter.switch: drone.filter.tuning[drone.filter.switch]})
    encounter = Encounter("offboard", height_m=12.0, heading_deg=45.0, speed_m_s=2.0)
    await encounter.line_up(drone)
    await encounter.fly(drone, "the far wall")


@pytest.mark.lasts(30)
@pytest.mark.hazard("full braking while sinking", "Stop before you sink")
async def test_braking_while_sinking(drone):
    await drone.take_off(height=14.0)
    await Encounter("offboard", 14.0, 0.0, speed_m_s=3.0, climb_m_s=-0.6).fly(drone, "the wall")


@pytest.mark.lasts(30)
@pytest.mark.hazard("full braking with gusts of 6 m/s from behind", "Fly slower in wind")
async def test_braking_in_wind(drone):
    await drone.take_off(height=4.0)
    drone.inject(Gusts(peak_m_s=6.0))
    await Encounter("offboard", 4.0, 0.0, speed_m_s=3.0).fly(drone, "the wall")
