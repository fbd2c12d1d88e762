"""Time and memory at ten times the usual obstacles, flight length and log size."""

import sys
import tempfile
import time
import tracemalloc
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from figure import Figure
from flying import at_the_wall

from cbfgate.base import assets
from cbfgate.config.options import Options
from cbfgate.config.settings import Settings
from cbfgate.gate.rejudge import judge_log
from cbfgate.world._sdf_writer import world_sdf
from cbfgate.world.scene import load_world
from cbfgate.world.solids import cylinder

sys.path.append(str(assets.ROOT / "tests"))
from logs import write_log  # type: ignore[import-not-found]

_LINEAR = 11  # ten, and a tenth for the noise of a timing


def _ratios(what: str, work: Callable[[int], object]) -> Iterator[Figure]:
    work(1)  # imports and caches
    times_s, peaks = [], []
    for scale in (1, 10):
        start_s = time.process_time()
        work(scale)
        times_s.append(time.process_time() - start_s)
        tracemalloc.start()
        work(scale)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    yield Figure(
        f"ten times the {what}: CPU time grows by", times_s[1] / times_s[0], at_most=_LINEAR
    )
    yield Figure(f"ten times the {what}: memory grows by", peaks[1] / peaks[0], at_most=_LINEAR)


def growth() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as name:
        folder, options = Path(name), Options()
        for scale in (1, 10):
            spots = [(i * 8 / (10 * scale), 3 * (-1) ** i, -2) for i in range(10 * scale)]
            posts = [cylinder(f"post{i}", spot, 0.03, 4) for i, spot in enumerate(spots)]
            wall = load_world("wall").solids[-1]
            (folder / f"{scale}.sdf").write_text(
                world_sdf("posts", [*posts, replace(wall, name="wall")])
            )
            write_log(folder / f"{scale}.ulg", at_the_wall(options, 12 * scale)[1])
        yield from _ratios("obstacles", lambda n: at_the_wall(options, 8, folder / f"{n}.sdf"))
        yield from _ratios("flight length", lambda n: at_the_wall(options, 8 * n))
        yield from _ratios(
            "log size", lambda n: judge_log(folder / f"{n}.ulg", "wall", Settings(), None)
        )
