"""Flies a case on any rig, and sums the flight up in a few numbers."""

import asyncio
import math
from pathlib import Path

import numpy as np

from cbfgate.base._scratch import scratch_folder
from cbfgate.base.arrays import norms
from cbfgate.base.errors import RigError
from cbfgate.checks.barrier import check_barrier
from cbfgate.checks.clearance import check_clearance
from cbfgate.conducting.conductor import conduct
from cbfgate.config.options import Options
from cbfgate.config.settings import Section
from cbfgate.flight.plan import make_plan
from cbfgate.record import storage
from cbfgate.record.data import Record
from cbfgate.scenario.drone import Drone
from cbfgate.search.case import Case
from cbfgate.search.quick import fly_quickly
from cbfgate.verdict.explain import explain
from cbfgate.world._sdf_writer import world_sdf

_AHEAD_DEG, _BEHIND_DEG, _STEEP_DEG = 35.0, 100.0, 45.0


class Outcome(Section):
    margin_m: float  # least clearance, less the required one
    barrier_margins: dict[str, float]
    nearest: str  # the kind of solid that came nearest, and where it was then
    nearest_after_s: float  # the take-off
    tracking_error_m_s: float
    top_speed_m_s: float
    sim_seconds: float


def fly_case(options: Options, case: Case) -> Outcome:
    return sum_up(record_case(options, case), case)


def record_case(options: Options, case: Case) -> Record:
    """Flies quickly on the model rig, and in full on the others."""
    if options.rig == "model":
        return fly_quickly(options, case)
    return _record_in_full(options, case)


def fails_in_full(options: Options, case: Case) -> bool:
    """Whether the case also comes too near in a full flight. A quick one can differ, since at the
    edge of the view the timing of one frame can decide whether an obstacle is seen."""
    try:
        return sum_up(_record_in_full(options, case), case).margin_m < 0
    except RigError:
        return False


def _record_in_full(options: Options, case: Case) -> Record:
    with scratch_folder() as folder:
        return fly_in_full(options, case, "case", Path(folder))


def fly_in_full(options: Options, case: Case, name: str, folder: Path) -> Record:
    folder.mkdir(parents=True, exist_ok=True)
    world = folder / "case.sdf"
    world.write_text(world_sdf("case", case.solids()), encoding="utf-8")
    drone = Drone(make_plan(options, name, folder, world, expects="nothing"))
    result = asyncio.run(conduct(drone, lambda: case.fly(drone)))
    if (
        result.checks["clearance"].verdict == "inconclusive"
        or result.checks["clearance"].value is None
    ):
        raise RigError(explain(result))
    return storage.load(folder)


def sum_up(record: Record, case: Case) -> Outcome:
    limits = record.header.limits
    clearance = check_clearance(record, limits).measures[0]
    assert clearance.margin is not None
    assert clearance.time_s is not None
    flown = record.truth[record.truth["time_s"] >= record.airborne_s]
    wanted = [
        case.pilot.velocity_ned_m_s(t) for t in (flown["time_s"] - record.airborne_s).tolist()
    ]
    barrier = check_barrier(record, limits).measures
    return Outcome(
        margin_m=clearance.margin,
        barrier_margins={
            m.label: -1.0 if m.margin is None else m.margin
            for m in barrier
            if m.margin is not None or m.verdict == "fail"
        },
        nearest=_nearest(record, clearance.time_s),
        nearest_after_s=clearance.time_s - record.airborne_s,
        tracking_error_m_s=float(norms(flown["velocity_ned_m_s"] - wanted).mean()),
        top_speed_m_s=float(norms(flown["velocity_ned_m_s"]).max()),
        sim_seconds=record.end_s,
    )


def _nearest(record: Record, time_s: float) -> str:
    at_s = np.array([time_s])
    here = record.position_ned_m(at_s)
    solids = [o.solid for o in record.obstacles if o.role != "visual"]
    solid = min(solids, key=lambda solid: float(solid.distance_m(here)[0]))
    ahead, right, down = -solid.direction_away(here)[0] @ record.ned_from_body(at_s)[0]
    off_deg = abs(math.degrees(math.atan2(right, ahead)))
    side = "ahead" if off_deg < _AHEAD_DEG else "beside" if off_deg < _BEHIND_DEG else "behind"
    if abs(down) > math.sin(math.radians(_STEEP_DEG)):
        side = "below" if down > 0 else "above"
    return f"{ {'box': 'a panel', 'cylinder': 'a post'}.get(solid.shape, 'the floor') } {side}"
