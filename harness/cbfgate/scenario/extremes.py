"""Conditions that lie outside the envelope's pairs, each flown once so that the rules apply there.

docs/envelope.md lists them.
"""

import math

import numpy as np

from cbfgate.config._room import TRACKING_M
from cbfgate.config.settings import PAPER_EPSILON_M
from cbfgate.scenario.drone import Drone
from cbfgate.scenario.encounter import WALL, Encounter, clear_the_way
from cbfgate.scenario.pilots import Setpoint, Situation, velocity
from cbfgate.sensing.faults import Scatter
from cbfgate.world.frames import Pose, from_euler
from cbfgate.world.solids import Solid

_PICKUP_S = 1.2  # PX4 reads changed parameters once a second
_PANEL_HALF_SIZE_M, _WALL_HALF_SIZE_M = (0.01, 0.07, 0.07), (0.1, 3.0, 3.0)
_PANEL_S, _SPIN_S = 0.35, 3.0
_DASH_M_S, _DASH_M_S2, _DASH_HEIGHT_M = 11.0, 1.5, 9.0


async def fly_extremes(drone: Drone, rng: np.random.Generator) -> None:
    tuning, heading_deg = drone.plan.setup.parameters, rng.uniform(0, 360)
    await _creep_over_the_floor(drone, heading_deg, rng)
    switch, factors = drone.filter.switch, drone.filter.extreme_retuning
    for enabled in (0, tuning[switch]):
        await drone.set_parameters(**{switch: enabled})
        await drone.fly(velocity(heading=heading_deg), _PICKUP_S)
    await _meet_a_panel(drone, rng)
    await drone.set_parameters(**{k: tuning[k] * v for k, v in factors.items() if k in tuning})
    await drone.fly(velocity(), _PICKUP_S)
    await _meet_a_panel(drone, rng)
    await _spin(drone, rng.choice([-1, 1]))
    await _wander_among_points(drone)
    await _dash_among_points(drone)


async def _creep_over_the_floor(drone: Drone, heading_deg: float, rng: np.random.Generator) -> None:
    height_m, nose_rad = _least_room_m(drone) + rng.uniform(0.25, 0.35), math.radians(heading_deg)
    await drone.take_off(height_m, heading_deg)
    _put_ahead(drone, (4.8, 0, 0), _WALL_HALF_SIZE_M)

    def pilot(now: Situation) -> Setpoint:
        down_m_s = round(-2 * (height_m + now.position_ned_m[2]), 2)
        return Setpoint(None, (0.4 * math.cos(nose_rad), 0.4 * math.sin(nose_rad), down_m_s))

    flight = await drone.fly(pilot, 4)
    flight.require_calls("filter calls near the floor", at_least=300)
    await clear_the_way(drone)


async def _meet_a_panel(drone: Drone, rng: np.random.Generator) -> None:
    """Puts a small panel inside the filter's margin, so that h is far below 0, and soon replaces it
    with a wall."""
    nearest_m = _least_room_m(drone) + rng.uniform(0.05, 0.09)
    offset_m = nearest_m, rng.uniform(-0.15, 0.15), rng.uniform(-0.04, 0.04)
    _put_ahead(drone, offset_m, _PANEL_HALF_SIZE_M)
    await drone.fly(velocity(), _PANEL_S)
    _put_ahead(drone, (4.0, 0, 0), _WALL_HALF_SIZE_M)
    await drone.fly(velocity(), 2)
    await clear_the_way(drone)


async def _spin(drone: Drone, side: int) -> None:
    first_deg = drone.situation().heading_deg
    _put_ahead(drone, (2.5 + drone.plan.setup.limits.extra_room_m, 0, 0), _WALL_HALF_SIZE_M)

    def pilot(now: Situation) -> Setpoint:
        turned_deg = 360 * side * min(1, now.time_s / _SPIN_S)
        return Setpoint(None, (0, 0, 0), None, first_deg + turned_deg)

    await drone.fly(pilot, _SPIN_S + 1)
    await clear_the_way(drone)


async def _wander_among_points(drone: Drone) -> None:
    """Wanders among scattered points, which unlike a wall also lie above, below and behind."""
    await Encounter("offboard", _DASH_HEIGHT_M, drone.situation().heading_deg, 0).line_up(drone)
    margin_m = drone.plan.setup.parameters.get(drone.filter.margin_parameter, PAPER_EPSILON_M)
    drone.inject(Scatter(near_m=margin_m + 1.3))

    def pilot(now: Situation) -> Setpoint:
        north, east, down = (0.4 * math.sin(rate * now.time_s) for rate in (1.3, 1.7, 2.1))
        return Setpoint(None, (round(north, 1), round(east, 1), round(down, 1)))

    flight = await drone.fly(pilot, 20)
    flight.require_calls("filter calls among scattered points", at_least=1500)
    await drone.fly(velocity(), 1.5)
    await drone.fly(lambda now: Setpoint(None, None, _rocking_m_s2(now.time_s)), 2)
    drone.set_feed()
    await clear_the_way(drone)


def _rocking_m_s2(time_s: float) -> tuple[float, float, float]:
    """An acceleration that rocks north and south. Sent alone, it bypasses PX4's velocity loop."""
    return round(0.5 * math.cos(math.pi * time_s), 1), 0.0, 0.0


async def _dash_among_points(drone: Drone) -> None:
    """Speeds up to 11 m/s among scattered points. No filter could stop from that speed within the
    camera's range, so the points are kept out of the way."""
    nose_rad, ramp_s = math.radians(drone.situation().heading_deg), _DASH_M_S / _DASH_M_S2
    drone.inject(Scatter(near_m=5.0, ahead_m=3 * _DASH_M_S))

    def pilot(now: Situation) -> Setpoint:
        speed = round(min(_DASH_M_S, _DASH_M_S2 * now.time_s), 1)
        return Setpoint(None, (speed * math.cos(nose_rad), speed * math.sin(nose_rad), 0))

    flight = await drone.fly(pilot, ramp_s + 2)
    flight.require_calls("filter calls in the dash", at_least=700)


def _least_room_m(drone: Drone) -> float:
    """The least distance at which to place an obstacle. A small aircraft that keeps the paper's
    margin is taken no deeper into that margin than the x500."""
    setup = drone.plan.setup
    margin_m = setup.parameters.get(drone.filter.margin_parameter, PAPER_EPSILON_M)
    spared_m = min(margin_m, PAPER_EPSILON_M) - TRACKING_M - setup.limits.sized_clearance_m
    return max(setup.limits.clearance_m + max(0.0, round(spared_m, 6)), setup.vehicle.reach_m)


def _put_ahead(
    drone: Drone, face_frd_m: tuple[float, float, float], half_size_m: tuple[float, float, float]
) -> None:
    now = drone.situation()
    facing = from_euler(0, 0, math.radians(now.heading_deg))
    centre_m = now.position_ned_m + facing @ np.add(face_frd_m, (half_size_m[0], 0, 0))
    drone.spawn(Solid(WALL, "box", Pose(centre_m, facing), np.array(half_size_m)))
