"""From the camera's frames to the link, by a sender of the team's own."""

import heapq
import itertools
import math
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from cbfgate._programs import lines
from cbfgate._programs.process import Command, Stepped
from cbfgate.base.arrays import Floats
from cbfgate.config.settings import FeedSettings, SenderSettings
from cbfgate.flight._briefing import step_lines
from cbfgate.flight._sensing import Sensing
from cbfgate.link.messages import CHUNK_CRC_EXTRA, CHUNK_ID, Chunk, Frame, split_frames
from cbfgate.record.data import Goal
from cbfgate.rigs.base import Picture
from cbfgate.rigs.pairs import Pair
from cbfgate.world.sensor import Lidar, Sensor

LOG = "sender.log"
_BUFFER_BYTES = 4096  # of a serial port; a sender that has filled it waits, and misses frames
_SILENT_S, _LONGEST_DELAY_S = 0.5, 10.0
Timed = list[tuple[float, Frame]]  # each with the seconds after which it leaves


class OwnSender(Sensing):
    """The part that steps the team's sender for each camera frame while the vehicle is armed. A
    camera fault changes the sender's input, and any other fault changes what it has sent."""

    slowest = (0.0, 0.0)  # the CPU time of its slowest step in the air, and when that was

    def attach(self, rig: Pair, cleanup: ExitStack) -> None:
        super().attach(rig, cleanup)
        setup, sensor = self._setup, self._setup.vehicle.sensor
        assert setup.settings.sender
        self.budget_s = setup.settings.sender.budget_s or 1 / sensor.rate_hz
        command = command_of(setup.settings.sender)
        self._program = Stepped(command, setup.folder / LOG, self.budget_s, cleanup)
        self._news = list(_described(sensor))
        self._outbox: list[tuple[float, int, Frame]] = []
        self._order = itertools.count()
        self._heard_s = 0.0

    def set_feed(self, settings: FeedSettings) -> None:
        """Ends the feed's faults. `settings` are for the gate's own sender, and are ignored."""
        super().set_feed(self._setup.settings.feed)

    @property
    def due_s(self) -> float:
        return self._outbox[0][0] - 1e-6 if self._outbox else math.inf

    def missed_budget(self) -> list[Goal]:
        """A goal for the sender's CPU time, only if the budget was missed. Within the budget, a
        baseline would mistake the host's noise for a change."""
        (took_s, time_s), label = self.slowest, "CPU time of the sender's slowest step"
        bound = {"limit": self.budget_s, "at_least": False, "unit": "s"}
        goal = Goal.model_validate({"label": label, "value": took_s, "time_s": time_s} | bound)
        return [goal] if took_s > self.budget_s else []

    def _wants_frames(self) -> bool:
        return self._monitor.armed

    def _take_picture(self, picture: Picture) -> None:
        time_s, link, sensor = self._account.time_s, self._link, self._setup.vehicle.sensor
        seen, readings_m = self.feed.read(picture.ranges_m(), time_s)
        nearest_m = self._note(picture, seen)
        if link.free_s > time_s + _BUFFER_BYTES * link.byte_s or self.is_left_to_a_program:
            self._heard_s = time_s
            return
        if readings_m is not None:
            self._news += _depth_lines(sensor, readings_m)
        request, self._news = b"".join([*self._news, step_lines(self._monitor, time_s)]), []
        answers, took_s = self._program.step(request, _read, self._phase.is_aloft)
        timed = sorted((each for answer in answers for each in answer), key=lambda each: each[0])
        if self._phase.is_aloft:
            self.slowest = max(self.slowest, (took_s, time_s))
        is_owed = (
            self._phase.is_aloft and not self.feed.has_faults and nearest_m < sensor.max_range_m / 2
        )
        if timed or not is_owed:
            self._heard_s = time_s
        elif time_s > self._heard_s + _SILENT_S:
            raise self._program.failure(
                f"fell silent: it sent nothing for {_SILENT_S:g} s, with an obstacle "
                f"{nearest_m:.1f} m from the camera"
            )
        for after_s, frame in self._with_faults(timed) if self.feed.has_faults else timed:
            heapq.heappush(self._outbox, (time_s + after_s, next(self._order), frame))

    def _send_what_is_due(self) -> None:
        while self._account.time_s >= self.due_s:
            self.forward(heapq.heappop(self._outbox)[2])

    def _with_faults(self, timed: Timed) -> Timed:
        """The sender's messages with the feed's faults applied. The faulty chunks leave at the
        times of the original ones."""
        feed, decoded = self.feed, [(after_s, f, Chunk.of(f)) for after_s, f in timed]
        others = [(after_s, frame) for after_s, frame, chunk in decoded if not chunk]
        times_s = [after_s for after_s, _, chunk in decoded if chunk] or [0.0]
        chunks = feed.spoiled([chunk for *_, chunk in decoded if chunk], self._account.time_s)
        interval_s = times_s[1] - times_s[0] if times_s[1:] else FeedSettings().chunk_interval_s
        times_s += [times_s[-1] + interval_s * (n + 1) for n in range(len(chunks) - len(times_s))]
        times_s = times_s if feed.is_paced else [times_s[0]] * len(chunks)
        frames = (self._codec.pack_payload(CHUNK_ID, CHUNK_CRC_EXTRA, c.payload()) for c in chunks)
        return [(s + feed.delay_s, f) for s, f in (*others, *zip(times_s, frames, strict=False))]


def command_of(sender: SenderSettings) -> Command:
    return Command.of("the sender", sender.program, Path(sender.folder))


def _depth_per_range(sensor: Sensor) -> Floats:
    """Each ray's reported depth for a metre of range. A camera reports the distance along its axis,
    and a lidar that along each ray."""
    return np.ones(1, np.float32) if isinstance(sensor, Lidar) else sensor.rays[0]


def _described(sensor: Sensor) -> Iterator[bytes]:
    for index, each in enumerate(sensor.all):
        head = f"sensor {index} {each.width} {each.height}"
        yield lines.line(head, [each.max_range_m, *each.mount_frd.position_m])
        rays = (each.rays / _depth_per_range(each)).T @ each.mount_frd.rotation.T
        yield rays.astype("<f4").tobytes()


def _depth_lines(sensor: Sensor, readings_m: Floats) -> Iterator[bytes]:
    ends = np.cumsum([each.width * each.height for each in sensor.all])[:-1]
    for index, (each, own_m) in enumerate(zip(sensor.all, np.split(readings_m, ends), strict=True)):
        yield lines.line(f"depth {index}")
        yield (own_m * _depth_per_range(each)).astype("<f4").tobytes()


def _read(words: list[str]) -> Timed:
    if words[0] != "mavlink" or len(words) != 3:
        raise ValueError("a sender answers `mavlink SECONDS HEX` or `done`")
    after_s, data = float(words[1]), bytes.fromhex(words[2])
    frames = list(split_frames(data))
    if not 0 <= after_s <= _LONGEST_DELAY_S:
        raise ValueError(f"a message leaves within 0 to {_LONGEST_DELAY_S:g} s")
    if sum(len(frame.data) for frame in frames) != len(data):
        raise ValueError("those bytes are not whole MAVLink frames")
    return [(after_s, frame) for frame in frames]
