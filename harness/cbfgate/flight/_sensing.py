"""From the camera's frames to obstacle points on the link, by the gate's own sender."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from typing import Any

from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.arrays import Floats, Vector, norms
from cbfgate.config.settings import FeedSettings
from cbfgate.filters import registry
from cbfgate.filters.senders import Sender
from cbfgate.flight._account import Account
from cbfgate.flight._link import Link
from cbfgate.flight._loop import Part
from cbfgate.flight._phase import Phase
from cbfgate.link.messages import Chunk, Codec, Frame
from cbfgate.link.monitor import Monitor
from cbfgate.rigs._step import STEP_S
from cbfgate.rigs.base import Picture, Setup, Step
from cbfgate.rigs.pairs import Pair
from cbfgate.sensing.feed import Feed


class Sensing(Part):
    """The part that turns the rig's depth frames into chunks on the link, and records what was seen
    and sent."""

    def __init__(
        self, setup: Setup, account: Account, monitor: Monitor, link: Link, phase: Phase
    ) -> None:
        self._setup, self._account, self._monitor = setup, account, monitor
        self._link, self._phase = link, phase
        filter_, sensor = registry.of(setup.options), setup.vehicle.sensor
        self.set_feed(setup.settings.feed)
        self.picture_rows: list[tuple[Any, ...]] = []
        self.chunk_rows: list[tuple[Any, ...]] = []
        self.on_chunk: Callable[[Chunk], None] | None = None  # in place of the link
        self.is_left_to_a_program = False  # which runs in real time, and sends the points
        self._is_filming = False
        self._sender = filter_.sender(sensor)
        # Each gets every frame whole, as from a sender of its own.
        self._other_senders = [f.sender(sensor) for f in registry.beside(filter_, setup.parameters)]

    def attach(self, rig: Pair, cleanup: ExitStack) -> None:
        self._rig = rig
        self._codec = Codec(rig.system_id, mavlink.MAV_COMP_ID_OBSTACLE_AVOIDANCE)

    def set_feed(self, settings: FeedSettings) -> None:
        """Starts the feed afresh, with no fault in it."""
        setup = self._setup
        self.feed = Feed(setup.vehicle.sensor, setup.settings.camera, settings, setup.seed)

    @property
    def due_s(self) -> float:
        """When the sender next sends. It waits for the link, and then sends its newest frame."""
        return max(self.feed.idle_until_s, self._link.free_s - STEP_S)

    def before_stretch(self) -> None:
        self._is_filming = self._wants_frames()
        if self._is_filming:
            self._rig.film()

    def after_step(self, step: Step) -> None:
        if step.picture and self._is_filming:
            self._take_picture(step.picture)
        if step.time_s >= self.due_s:
            self._send_what_is_due()

    def forward(self, frame: Frame) -> None:
        """Sends a frame of the user's, and keeps the points that it may hold for the record."""
        chunk = Chunk.of(frame)
        self._link.send([frame], partial(self._keep, chunk) if chunk else None)

    def _wants_frames(self) -> bool:
        return self._phase.is_aloft or self._setup.settings.feed.send_on_ground

    def _take_picture(self, picture: Picture) -> None:
        if self.is_left_to_a_program:
            self._note(picture, self.feed.read(picture.ranges_m(), picture.time_s)[0])
            return
        self._note(
            picture, points := self.feed.take_frame(picture.ranges_m(), self._account.time_s)
        )
        for sender in self._other_senders:
            self._link.send([f for c in Chunk.split(points) for f in self._frames_of(sender, c)])

    def _note(self, picture: Picture, points_frd_m: Floats) -> float:
        """Keeps the frame's nearest point for the record, and returns its range."""
        sensor = self._setup.vehicle.sensor
        ranges_m = norms(points_frd_m - sensor.mount_frd.position_m)
        nearest: Vector = (math.nan,) * 3
        if len(ranges_m) and ranges_m[row := ranges_m.argmin()] < sensor.max_range_m - 1e-3:
            nearest = points_frd_m[row].tolist()  # and not padding
        self.picture_rows.append((picture.time_s, nearest))
        return float(ranges_m.min(initial=math.inf))

    def _send_what_is_due(self) -> None:
        chunks = self.feed.due(self._account.time_s)
        # Packed before any is sent, since the link's answer may bring a newer attitude.
        for chunk, frames in [(chunk, self._frames_of(self._sender, chunk)) for chunk in chunks]:
            self._send(chunk, frames)

    def _send(self, chunk: Chunk, frames: list[Frame]) -> None:
        if self.on_chunk:
            self._keep(chunk)
            self.on_chunk(chunk)
        else:
            self._link.send(frames, partial(self._keep, chunk))

    def _keep(self, chunk: Chunk) -> None:
        row = self._account.time_s, chunk.index, chunk.count, chunk.total, chunk.points_frd_m
        self.chunk_rows.append(row)

    def _frames_of(self, sender: Sender, chunk: Chunk) -> list[Frame]:
        estimates = self._monitor.estimate_rows
        attitude = estimates[-1][3] if estimates else self._account.state[6:]
        return [self._codec.pack_payload(*message) for message in sender.messages(chunk, attitude)]
