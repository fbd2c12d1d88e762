"""cbfgate's own filter, px4_fork_patch/. docs/filter.md describes it."""

import math
from collections.abc import Collection, Mapping
from functools import cache
from pathlib import Path
from typing import Any, ClassVar

from cbfgate.barrier.replay import Store
from cbfgate.barrier.stopping import LAG_S, StoppingRule
from cbfgate.base.arrays import Floats, Table
from cbfgate.config.parameters import (
    FIRMWARE_DEFAULTS,
    HARDENED_DEFAULTS,
    PAPER_TUNING,
    STOPPING_DEFAULTS,
)
from cbfgate.config.settings import FeedSettings
from cbfgate.filters import stopping_bounds
from cbfgate.filters._latest_frame import LatestFrame
from cbfgate.filters.authors import AuthorsFilter
from cbfgate.filters.inputs import Inputs
from cbfgate.record.data import Record
from cbfgate.world.sensor import Lidar, Sensor

SYMBOL = "3cbf12SafetyFilter"  # its class, as the compiler spells it
NEEDS_EMPTY_FRAMES = (
    "The hardened filter needs a sender that sends an empty frame whenever the view is clear. With "
    "one that then sends nothing, as the authors' does, it takes the camera for dead, and holds "
    "or only creeps"
)


class HardenedFilter(AuthorsFilter):
    """cbfgate's own filter, which flies the stopping rule."""

    name = "hardened"
    tuning: ClassVar[Mapping[str, float]] = PAPER_TUNING | HARDENED_DEFAULTS | STOPPING_DEFAULTS
    defaults: ClassVar[Mapping[str, float]] = (
        FIRMWARE_DEFAULTS | HARDENED_DEFAULTS | STOPPING_DEFAULTS
    )
    memory_parameter = "CBF_MEM_TIME"
    feed: ClassVar[Mapping[str, Any]] = {"send_empty_frames": True}
    smooths_in_ned = True
    is_ours = True

    def braking(self, parameters: Mapping[str, float]) -> tuple[float, float] | None:
        if parameters.get("CBF_BRAKE", 0) <= 0 or not parameters.get("CBF_MOVE_PTS"):
            return None
        return StoppingRule.from_parameters(parameters).brake_m_s2, LAG_S

    def promises_h1_h2(self, parameters: Mapping[str, float]) -> bool:
        """Whether h1 and h2 are held to their limit. Under the stopping rule they are not, since
        the vehicle may leave the view for space that it has seen before."""
        return self.braking(parameters) is None

    def warnings(
        self, parameters: Mapping[str, float], sensor: Sensor, feed: FeedSettings
    ) -> list[str]:
        found, range_m = [], parameters.get("CBF_RANGE", 0) if self.braking(parameters) else 0
        if parameters.get("CBF_CAM_TIMEOUT", 0) > 0 and not feed.pad_empty_bins:
            flown = "sends them" if feed.send_empty_frames else "sends none, as your settings say"
            found.append(f"{NEEDS_EMPTY_FRAMES}. This run's sender {flown}.")
        if sensor.max_range_m < range_m:
            found.append(
                f"The camera sees {sensor.max_range_m:g} m, but CBF_RANGE={range_m:g} takes the "
                f"space beyond for free, so the vehicle may hit. "
                f"Set CBF_RANGE={sensor.max_range_m:g}."
            )
        half_deg = math.floor(math.degrees(sensor.horizontal_fov_rad) / 2 + 1e-6)
        if not isinstance(sensor, Lidar) and half_deg < parameters.get("CBF_FOV_DEG", 0):
            found.append(
                f"The camera sees {half_deg} degrees to each side, but CBF_FOV_DEG="
                f"{parameters['CBF_FOV_DEG']:g} takes more for seen. Set it to {half_deg} or less."
            )
        return found

    def is_in_build(self, parameters: Collection[str], binary: Path) -> bool:
        # PX4's incremental build keeps the parameters of a file that has been taken out.
        return HARDENED_DEFAULTS.keys() <= set(parameters) and not _links_only_the_fork(binary)

    def held_points(self, chunks: Table) -> Store:
        return Store.replay(chunks, True)

    def inputs(self, record: Record) -> Inputs:
        has_the_rule = "CBF_BRAKE" in record.header.parameters
        moves_points = record.header.parameters.get("CBF_MOVE_PTS")
        return LatestFrame(record) if has_the_rule and moves_points else super().inputs(record)

    def misfits(self, record: Record, inputs: Inputs, rows: Table) -> dict[str, Floats]:
        """How far the samples break the stopping rule. A flight of an earlier release, or with the
        rule off, is held to the paper's barrier."""
        if isinstance(inputs, LatestFrame) and record.header.parameters["CBF_BRAKE"] > 0:
            return stopping_bounds.misfits(record, inputs, rows)
        return super().misfits(record, inputs, rows)

    def is_exact(self, record: Record) -> bool:
        return False

    def _is_bounded(self, record: Record) -> bool:
        """Always true: which points this filter remembers cannot be known from outside."""
        return True


@cache
def _links_only_the_fork(binary: Path) -> bool:
    content = binary.read_bytes()
    return b"qpOASES" in content and SYMBOL.encode() not in content
