"""Speed and memory of the rigs, and the cost of the two filters in real PX4."""

import asyncio
import itertools
import os
import resource
import statistics
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from figure import Figure

from cbfgate.checks.result import FlightResult
from cbfgate.conducting.conductor import conduct
from cbfgate.conducting.gather import gather
from cbfgate.config import options
from cbfgate.flight.plan import make_plan
from cbfgate.record import storage
from cbfgate.record.data import Record
from cbfgate.rigs.gazebo.install import missing_parts
from cbfgate.scenario.drone import Drone
from cbfgate.scenario.pilots import velocity

_SPEED_TARGETS = {"model": 10, "px4": 8, "gazebo": 3}


def at_the_wall(
    chosen: options.Options, seconds: float, world: str | Path = "wall", **changes: Any
) -> tuple[FlightResult, Record, float]:
    """Also returns the wall-clock time from the take-off on."""
    flying_s = 0.0

    async def scenario() -> None:
        nonlocal flying_s
        await drone.take_off(height=2.0)
        start_s = time.monotonic()
        await drone.fly(velocity(north=2.0), seconds)
        flying_s = time.monotonic() - start_s

    with tempfile.TemporaryDirectory() as folder:
        drone = Drone(make_plan(chosen, "bench", Path(folder), world, **changes))
        result = asyncio.run(conduct(drone, scenario))
        if result.verdict == "inconclusive":
            sys.exit(f"the flight on the {chosen.rig} rig was inconclusive")
        return result, storage.load(Path(folder)), flying_s


def rigs() -> Iterator[Figure]:
    px4, cores = options.named_build(None), os.sched_getaffinity(0)
    names = ["model", "px4"] if px4 else ["model"]
    if px4 and not missing_parts():
        names.append("gazebo")
    for rig in names:
        os.sched_setaffinity(0, {min(cores)})
        flights = [at_the_wall(gather(rig=rig), 20) for _ in range(3)]
        in_flight = statistics.median(20 / flying_s for _, _, flying_s in flights)
        whole = statistics.median(r.sim_seconds / r.wall_seconds for r, _, _ in flights)
        yield Figure(f"{rig}: times real time, in flight", in_flight, _SPEED_TARGETS[rig])
        yield Figure(f"{rig}: times real time, with the start-up", whole)
        if rig == "model":
            peak_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
            yield Figure("model: MB of a worker", peak_mb, at_most=500)
    os.sched_setaffinity(0, cores)
    if not px4:
        print("px4 and gazebo: not measured; set CBFGATE_PX4")


def _call_us(chosen: options.Options, points: int) -> float:
    _, record, _ = at_the_wall(chosen, 12, feed={"max_points": points})
    # In front of the wall, where every bin is full. The firmware rounds up.
    durations_us = record.debug["duration_s"][-800:] * 1e6
    return float(durations_us[durations_us <= 2 * np.median(durations_us)].mean() - 0.5)


def filters() -> Iterator[Figure]:
    builds = [os.environ.get(name) for name in ("CBFGATE_PX4", "CBFGATE_PX4_HARDENED")]
    if not all(builds):
        print("filters: not measured; set CBFGATE_PX4 and CBFGATE_PX4_HARDENED")
        return
    chosen = [gather(rig="px4", px4=Path(str(build))) for build in builds]
    flown_us: dict[tuple[str, int], list[float]] = {}
    # In turn, because a virtual machine's speed changes from one flight to the next.
    for _, count, flags in itertools.product(range(5), (25, 100, 200), chosen):
        flown_us.setdefault((flags.filter, count), []).append(_call_us(flags, count))
    cost_us = {key: statistics.median(values) for key, values in flown_us.items()}
    for (name, count), value in cost_us.items():
        yield Figure(f"{name}: us a call, {count} points", value)
    ours = [cost_us["hardened", count] for count in (25, 100, 200)]
    yield Figure("fork / hardened, 100 points", cost_us["fork", 100] / ours[1], at_least=10)
    on_the_line = float(np.interp(100, (25, 200), ours[::2]))
    yield Figure(
        "hardened at 100 points / the line from 25 to 200", ours[1] / on_the_line, 0.8, 1.2
    )
