"""The companion computer's job: frames in, paced TOF_OBSTACLES_CHUNK messages out."""

import copy
import math
from collections import deque

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.config.settings import CameraSettings, FeedSettings
from cbfgate.link.messages import Chunk
from cbfgate.sensing._optics import PixelFault
from cbfgate.sensing.cloud import Cloud
from cbfgate.sensing.faults import CameraLoss, Fault, LowFrameRate, refuse_if_inert
from cbfgate.world.sensor import Sensor

_OF_THE_CAMERA = (CameraLoss, LowFrameRate)
_UNDER_A_STEP_S = 0.0039  # making up for more would put two chunks into one control step


class Feed:
    def __init__(
        self, sensor: Sensor, camera: CameraSettings, settings: FeedSettings, seed: list[int]
    ) -> None:
        self._settings = settings
        self._shapes = [(each.height, each.width) for each in sensor.all]
        self._cloud = Cloud(sensor, camera, settings, seed)
        self._idle: dict[int, Fault] = {}  # those that have changed nothing yet
        self._fault_rng = np.random.default_rng([*seed, 1])
        self._faults: list[tuple[float, Fault]] = []
        self._sending: deque[Chunk] = deque()
        self._waiting: deque[tuple[float, list[Chunk]]] = deque()  # by the time they may leave
        self.delay_s, self.is_paced = 0.0, True  # as the faults have it
        self._next_send_s = 0.0
        self.idle_until_s = 0.0  # before then, `due` has nothing

    def inject(self, fault: Fault, time_s: float) -> None:
        if not isinstance(fault, PixelFault):
            refuse_if_inert(fault)
        own = copy.copy(fault)  # scenarios share theirs between flights
        self._faults.append((time_s, own))
        self._idle[id(own)] = own
        self.delay_s += fault.delay_s
        self.is_paced &= bool(fault.is_paced)

    def idle_faults(self) -> list[Fault]:
        return list(self._idle.values())

    @property
    def has_faults(self) -> bool:
        return bool(self._faults)

    def read(self, ranges_m: Floats, time_s: float) -> tuple[Floats, Floats | None]:
        """For a team's own sender: the nearest points that the camera saw, and each pixel's
        reading. The readings are None if a fault of the camera has lost the frame."""
        seen, readings_m = self._cloud.read(ranges_m, self._spoiled_pixels(ranges_m))
        faults = [each for each in self._faults if isinstance(each[1], _OF_THE_CAMERA)]
        points = self._spoiled_points(seen, time_s, faults)
        return seen, None if points is None else readings_m

    def spoiled(self, chunks: list[Chunk], time_s: float) -> list[Chunk]:
        """One frame's chunks from a team's own sender, after all faults but the camera's."""
        sent = np.concatenate([np.empty((0, 3)), *(c.points_frd_m[: c.count] for c in chunks)])
        faults = [each for each in self._faults if not isinstance(each[1], _OF_THE_CAMERA)]
        if (points := self._spoiled_points(sent, time_s, faults)) is None:
            return []
        if not np.array_equal(points, sent, equal_nan=True):
            chunks = Chunk.split(points)
        return self._spoiled_chunks(chunks) if chunks else []

    def take_frame(self, ranges_m: Floats, time_s: float) -> Floats:
        """Queues the frame's points. Returns the nearest that the camera saw, before any fault."""
        seen, chosen = self._cloud.select(ranges_m, self._spoiled_pixels(ranges_m))
        points = self._spoiled_points(chosen, time_s, self._faults)
        if points is not None and (len(points) or self._settings.send_empty_frames):
            self._waiting.append((time_s + self.delay_s, self._spoiled_chunks(Chunk.split(points))))
            self.idle_until_s = 0.0
        return seen

    def _spoiled_pixels(self, ranges_m: Floats) -> Floats | None:
        """The ranges after the faults that change pixels, or None if there is no such fault."""
        faults = [fault for _, fault in self._faults if isinstance(fault, PixelFault)]
        for fault in faults:
            ends = np.cumsum([height * width for height, width in self._shapes])[:-1]
            images = zip(np.split(ranges_m, ends), self._shapes, strict=True)
            read_m = np.concatenate([fault.pixels(m.reshape(shape)).ravel() for m, shape in images])
            if id(fault) in self._idle and not np.array_equal(read_m, ranges_m, equal_nan=True):
                del self._idle[id(fault)]
            ranges_m = read_m.astype(np.float32)
        return ranges_m if faults else None

    def _spoiled_points(
        self, points: Floats | None, time_s: float, faults: list[tuple[float, Fault]]
    ) -> Floats | None:
        for since_s, fault in faults:
            if points is not None:
                before = self._on_the_wire(points) if id(fault) in self._idle else None
                points = fault.frame(points, time_s - since_s, self._fault_rng)
                if id(fault) in self._idle and before != self._on_the_wire(points):
                    del self._idle[id(fault)]
        return points

    def _spoiled_chunks(self, chunks: list[Chunk]) -> list[Chunk]:
        for _, fault in self._faults:
            sent = [chunk.payload() for chunk in chunks] if id(fault) in self._idle else None
            chunks = fault.chunks(chunks, self._fault_rng)
            is_retimed = fault.delay_s or (not fault.is_paced and self._settings.chunk_interval_s)
            if sent is not None and (is_retimed or sent != [c.payload() for c in chunks]):
                del self._idle[id(fault)]
        return chunks

    def _on_the_wire(self, points: Floats | None) -> bytes | None:
        is_sent = points is not None and (len(points) or self._settings.send_empty_frames)
        return np.asarray(points, np.float32).tobytes() if is_sent else None

    def due(self, time_s: float) -> list[Chunk]:
        """The chunks to send now. A frame is sent whole, and of the frames taken meanwhile only the
        newest follows it."""
        if not self._sending:
            while self._waiting and self._waiting[0][0] <= time_s:
                self._sending = deque(self._waiting.popleft()[1])
        interval_s = self._settings.chunk_interval_s if self.is_paced else 0.0
        chunks = []
        while self._sending and time_s >= self._next_send_s - 1e-6:
            chunks.append(self._sending.popleft())
            # Keeps the mean pace on a rig whose step does not divide the interval.
            is_on_time = time_s - self._next_send_s < min(interval_s / 2, _UNDER_A_STEP_S)
            self._next_send_s = (self._next_send_s if is_on_time else time_s) + interval_s
        next_frame_s = self._waiting[0][0] if self._waiting else math.inf
        self.idle_until_s = self._next_send_s - 1e-6 if self._sending else next_frame_s
        return chunks
