"""PX4's own Collision Prevention, which holds back the sticks in Position mode."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from cbfgate.base.arrays import longest_run_s, norms
from cbfgate.base.errors import InputError
from cbfgate.base.ulog_file import open_log
from cbfgate.config.releases import Release
from cbfgate.filters.base import Filter
from cbfgate.filters.senders import SectorSender, Sender
from cbfgate.world.sensor import Sensor

_CHANGE = 0.5  # of a velocity in m/s up to v1.15, and from then on of an acceleration in m/s^2


class CollisionPrevention(Filter):
    """PX4's own Collision Prevention, which guards the sticks in Position mode."""

    name = "collision-prevention"
    title = "Collision Prevention"
    tuning: ClassVar[Mapping[str, float]] = {
        "CP_DIST": 1.5,
        "CP_GUIDE_ANG": 0.0,  # at PX4's 30 degrees, v1.17 slides along a wall, out of the view
        "CP_DELAY": 0.7,  # at PX4's 0.4 s, v1.17 comes a fifth nearer than CP_DIST in a corner
    }
    switch = margin_parameter = "CP_DIST"
    modes = ("position",)
    # One message holds a whole frame, and without one for an empty frame PX4 would not move.
    feed: ClassVar[Mapping[str, Any]] = {"send_empty_frames": True, "chunk_interval_s": 0.0}
    log_topics = ("collision_constraints",)

    def tuning_for(self, release: Release) -> Mapping[str, float]:
        return {**self.tuning, "MPC_POS_MODE": release.guarded_stick_mode}

    def sender(self, sensor: Sensor) -> Sender:
        return SectorSender(sensor)

    def longest_action_s(self, ulog: Path) -> float:
        try:
            topics = open_log(ulog, list(self.log_topics))[0].data_list
        except InputError:  # PX4 ended before it had written one
            return 0.0
        for data in (topic.data for topic in topics):
            changes = [
                data[f"adapted_setpoint[{i}]"] - data[f"original_setpoint[{i}]"] for i in "01"
            ]
            return longest_run_s(data["timestamp"] / 1e6, norms(np.column_stack(changes)) > _CHANGE)
        return 0.0
