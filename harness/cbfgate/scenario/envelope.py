"""The conditions under which the filter must work, and long flights that cover each pair.

docs/envelope.md states them for people, with the reason for each edge.
"""

import math
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from cbfgate.base.errors import NotClaimed
from cbfgate.flight._claims import require_claim
from cbfgate.rigs._sensors import position_sources
from cbfgate.scenario.drone import Drone
from cbfgate.scenario.encounter import WALL, Encounter, put_up_a_far_wall
from cbfgate.scenario.extremes import fly_extremes
from cbfgate.scenario.pairwise import Levels, cover
from cbfgate.scenario.pilots import Setpoint, Situation

_BY_HAND, _BY_PX4 = ("offboard", "position"), ("altitude", "hold", "mission", "return")
# Each level's value is drawn from its range.
RANGES: dict[str, dict[str, tuple[float, float]]] = {
    "height": {"low": (1.6, 2.4), "middle": (12, 25), "high": (100, 125)},
    "heading": {"north": (-45, 45), "east": (45, 135), "south": (135, 225), "west": (225, 315)},
    "speed": {
        "creeping": (0.25, 0.35),
        "slow": (0.7, 1.1),
        "medium": (1.6, 2.4),
        "fast": (3.1, 3.5),
    },
    "climb": {"down": (-0.35, -0.25), "level": (0, 0), "up": (0.25, 0.35)},
    "bearing": {
        "ahead": (0, 0),
        "left": (-20, -10),
        "right": (10, 20),
        "above": (8, 14),
        "below": (-14, -8),
    },
    "points": {"one": (1, 1), "few": (16, 25.99), "some": (60, 100.99), "many": (161, 200.99)},
}
_FAR_M, _TRANSIT_M_S, _TRANSIT_HEIGHT_M = (120.0, 160.0), 8.0, 8.0
_ASKEW = ("left", "right", "above", "below")
_WRAP_S = 2**32 // 10**6  # where microseconds outgrow 32 bits
_ENDURING_CALLS = 2**16 + 1000


def is_inside(case: Mapping[str, str]) -> bool:
    """Whether these levels may be flown together. For example, "low" and "down" may not."""
    levels = set(case.values())
    return not any(a in levels and b in levels for a, b in _kept_apart())


@cache
def _kept_apart() -> list[tuple[str, str]]:
    return [
        ("low", "down"),  # these three would fly into the floor
        ("low", "above"),
        ("return", "down"),  # a return is level
        ("return", "up"),
        ("fast", "sudden"),  # it needs all of the camera's range
        # The authors' filter keeps h up only so far: see docs/envelope.md.
        *(("one", level) for level in ("slow", "medium", "fast", "up", "down", *_ASKEW)),
        *(("few", level) for level in ("fast", "down")),
        *(("many", level) for level in ("medium", "fast", "down")),
        *((mode, side) for mode in ("mission", "return") for side in ("left", "right")),
        *(("creeping", level) for level in ("up", "down", "position")),
        ("one", "position"),
        *((mode, boot.name) for boot in _PAIRED for mode in boot.other_modes),
    ]


@cache
def cases(seed: int) -> list[Levels]:
    conditions: dict[str, Sequence[str]] = {name: list(levels) for name, levels in RANGES.items()}
    conditions |= {"mode": (*_BY_HAND, *_BY_PX4), "boot": [boot.name for boot in _PAIRED]}
    conditions |= {"appears": ("far", "sudden"), "tuning": ("kept", "changed")}
    return cover(conditions, is_inside, np.random.default_rng([seed, 4]))


@dataclass(frozen=True)
class Boot:
    """One long flight: a single start of the autopilot, with its share of the encounters."""

    name: str
    uptime_s: int = 0
    earlier_flights: int = 0
    far_towards_deg: float | None = None
    needs_firmware: bool = True
    expected_s: float = 250.0
    routine: Callable[[Drone, np.random.Generator], Awaitable[None]] | None = None  # not pairs

    @property
    def other_modes(self) -> Sequence[str]:
        return () if self.needs_firmware else _BY_PX4

    async def fly(self, drone: Drone) -> None:
        drone.recorder.is_drawn = True
        require_claim("offboard", drone.plan.setup)  # it leads from one wall to the next
        rng = np.random.default_rng([*drone.plan.setup.seed, 5])
        if self.routine:
            await self.routine(drone, rng)
            return
        for number in range(self.earlier_flights):
            await (_hop_by_px4(drone) if number else _hop(drone))
        await drone.take_off(height=2.0)
        if self.far_towards_deg is not None:
            await _transit(drone, self.far_towards_deg + rng.uniform(-20, 20), rng.uniform(*_FAR_M))
        mine = [case for case in cases(drone.plan.setup.options.seed) if case["boot"] == self.name]
        mine = [case for case in mine if case["mode"] in drone.filter.modes]
        drawn = sorted(
            (_draw(case, rng, drone.filter.retuning) for case in mine), key=lambda e: e.height_m
        )
        drawn = [replace(e, height_m=min(e.height_m, _ceiling_m(drone))) for e in drawn]
        for number, encounter in enumerate(drawn, start=1):
            await _meet(drone, encounter, f"wall {number} ({encounter.mode})")
        if not drawn:
            raise NotClaimed(f"{drone.filter.title} guards none of this boot's modes")
        await replace(drawn[-1], height_m=max(drawn[-1].height_m - 8, 2)).line_up(
            drone
        )  # a fast descent


_PAIRED = (
    Boot("first_at_home", needs_firmware=False, expected_s=150),
    Boot("first_far_and_late", _WRAP_S - 100, 0, 45),
    Boot("second_at_home_and_late", _WRAP_S - 60, 1),
    Boot("third_far", 0, 2, 225),
)


def _ceiling_m(drone: Drone) -> float:
    """The greatest height to fly at: half the rangefinder's reach if the aircraft has only optical
    flow, and otherwise no limit."""
    setup = drone.plan.setup
    is_by_flow = position_sources(setup) == ("flow",)
    return 0.5 * setup.settings.sensors.rangefinder_m if is_by_flow else math.inf


def _draw(
    case: Levels, rng: np.random.Generator, factors: Mapping[str, tuple[float, float]]
) -> Encounter:
    value = {name: float(rng.uniform(*levels[case[name]])) for name, levels in RANGES.items()}
    is_vertical = case["bearing"] in ("above", "below")
    retuning = {name: float(rng.uniform(*span)) for name, span in factors.items()}
    return Encounter(
        case["mode"],
        value["height"],
        value["heading"],
        value["speed"],
        value["climb"],
        case["appears"] == "sudden",
        value["bearing"] * (not is_vertical),
        value["bearing"] * is_vertical,
        int(value["points"]),
        retuning if case["tuning"] == "changed" else {},
    )


async def _meet(drone: Drone, encounter: Encounter, label: str) -> None:
    tuning, speed, filter_ = drone.plan.setup.parameters, encounter.speed_m_s, drone.filter
    values = {k: tuning[k] * encounter.retuning.get(k, 1) for k in filter_.retuning if k in tuning}
    values |= {
        k: min(values[k], 1.0) for k in values.keys() & {filter_.input_gain, filter_.output_gain}
    }
    if encounter.mode == "position":
        values["MPC_VEL_MANUAL"] = speed
    elif encounter.mode in _BY_PX4:
        values |= {"MPC_XY_CRUISE": speed, "COM_OBL_RC_ACT": 3, "COM_FAIL_ACT_T": 0}
        values |= {"RTL_RETURN_ALT": 0, "RTL_DESCEND_ALT": 0, "NAV_ACC_RAD": 1}
        values["RTL_CONE_ANG"] = 0  # with a cone, v1.18 sinks to RTL_RETURN_ALT on its way
    await drone.set_parameters(**values)
    await encounter.line_up(drone)
    drone.set_feed(max_points=encounter.points)
    drone.note(f"{label}: {encounter}")
    await encounter.fly(drone, label)


async def _hop(drone: Drone) -> None:
    await drone.take_off(height=1.6)
    await drone.land()


async def _hop_by_px4(drone: Drone) -> None:
    """Takes off and lands in PX4's own modes, in view of a wall that is no danger."""
    put_up_a_far_wall(drone, drone.situation().heading_deg)
    await drone.auto_take_off(height=4.0)
    await drone.land()
    drone.remove(WALL)


async def _transit(drone: Drone, towards_deg: float, distance_m: float) -> None:
    await Encounter("offboard", _TRANSIT_HEIGHT_M, towards_deg, 0).line_up(drone)
    north, east = math.cos(math.radians(towards_deg)), math.sin(math.radians(towards_deg))

    def left_m(now: Situation) -> float:
        return distance_m - float(now.position_ned_m @ (north, east, 0))

    def pilot(now: Situation) -> Setpoint:
        speed = round(min(_TRANSIT_M_S, 1 + 2 * now.time_s, 0.5 * left_m(now)), 1)
        return Setpoint(None, (speed * north, speed * east, 0), None, towards_deg)

    await drone.fly(pilot, 90, lambda now: left_m(now) < 1)


async def _endure(drone: Drone, rng: np.random.Generator) -> None:
    """Waits at one wall after another, until a 16-bit count of the filter's calls has wrapped."""
    await drone.take_off(height=2.0)
    walls, wait_s = 8, _ENDURING_CALLS / 125 / 8
    for number in range(walls):
        encounter = Encounter("offboard", 3, 360 * number / walls, rng.uniform(0.7, 1.1), points=20)
        await encounter.line_up(drone)
        drone.set_feed(max_points=encounter.points)
        await encounter.fly(drone, f"wall {number + 1}", wait_s)


BOOTS = (
    *_PAIRED,
    Boot("extremes", needs_firmware=False, expected_s=100, routine=fly_extremes),
    Boot("enduring", expected_s=600, routine=_endure),
)
