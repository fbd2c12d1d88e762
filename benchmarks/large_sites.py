"""A flight in a large site, against the same flight at one box. Each has a process of its own."""

import os
import resource
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from figure import Figure

from cbfgate.conducting.gather import gather
from cbfgate.conducting.runner import fly_straight
from cbfgate.report.terminal import make_console
from cbfgate.scenario.straight import StraightFlight
from cbfgate.world._sdf_writer import world_sdf
from cbfgate.world.mesh import Mesh
from cbfgate.world.solids import box

_SIDE = 501  # corners along each side of the floor and of the wall: 1,000,000 triangles
_FLIGHTS = 3


def _write_scan(path: Path) -> None:
    """A rough floor and a rippled wall, as one mesh."""
    east, share = np.meshgrid(np.linspace(-10, 10, _SIDE), np.linspace(0, 1, _SIDE))
    rough_m = np.random.default_rng(0).normal(0, 0.002, east.shape)
    floor_m = np.stack([east, 12 * share - 4, rough_m], -1)
    wall_m = np.stack([east, 8 + 0.05 * np.sin(3 * east) + rough_m, 8 * share], -1)
    grids = np.arange(2 * _SIDE**2).reshape(2, _SIDE, _SIDE)
    a, b, c, d = grids[:, :-1, :-1], grids[:, :-1, 1:], grids[:, 1:, 1:], grids[:, 1:, :-1]
    faces = np.vstack([np.stack(three, -1).reshape(-1, 3) for three in ((a, b, c), (a, c, d))])
    path.write_bytes(Mesh(np.vstack([floor_m, wall_m]).reshape(-1, 3), faces).as_stl())


def _write_bricks(path: Path) -> None:
    """A wall of 3,000 boxes, most of them in the camera's range."""
    places = [(8.15, east / 5 - 7.4, -up / 5 - 0.1) for east in range(75) for up in range(40)]
    path.write_text(
        world_sdf("bricks", (box(f"b{n}", p, (0.3, 0.2, 0.2)) for n, p in enumerate(places)))
    )


def _cost(world: str, out: Path) -> tuple[float, float, float]:
    """CPU seconds of the first `cbfgate fly` and of the quickest later one, and the peak in GB."""
    sys.stdout = Path(os.devnull).open("w")  # noqa: SIM115 - until the process ends
    options = gather(rig="px4" if os.environ.get("CBFGATE_PX4") else "model")
    times_s = []
    for _ in range(1 + _FLIGHTS):
        before_s = _cpu_s()
        if (
            fly_straight(options, StraightFlight(world, 2, 0, 8), out, make_console()).verdict
            != "pass"
        ):
            raise RuntimeError(f"the flight in {world} did not pass")
        times_s.append(_cpu_s() - before_s)
    return times_s[0], min(times_s[1:]), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _cpu_s() -> float:
    return time.process_time() + os.times().children_user + os.times().children_system


def large_sites() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _write_scan(scan := folder / "scan.stl")
        _write_bricks(bricks := folder / "bricks.sdf")
        costs = []
        for world in ("wall", scan, bricks):
            with ProcessPoolExecutor(1, get_context("spawn")) as pool:
                costs.append(pool.submit(_cost, str(world), folder / "out").result())
    (first_box_s, box_s, _), *others = costs
    yield Figure("a flight at one box: CPU seconds", box_s)
    for what, (first_s, later_s, peak_gb) in zip(
        ("a million triangles", "3,000 solids"), others, strict=True
    ):
        yield Figure(f"{what}: CPU seconds to load", first_s - later_s - (first_box_s - box_s))
        yield Figure(f"{what}: CPU time of a flight, against one box", later_s / box_s, at_most=2)
        yield Figure(f"{what}: peak memory in GB", peak_gb, at_most=1.5)
