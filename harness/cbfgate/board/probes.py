"""Inputs that are the same on every run and host, so that their counts can be compared."""

import random
from collections.abc import Iterator

import numpy as np

from cbfgate.base.arrays import Floats, Table
from cbfgate.board.steps import ControlStep
from cbfgate.link.messages import POINTS_PER_CHUNK
from cbfgate.record.data import CHUNK

START_S = 10.0
SCATTERED = "200 scattered points"
WALLS = (25, 100, 200)  # their points
_STEP_S = 0.01
_FULL_FRAME = 200
_LONGEST_QUEUE = 16
_SCATTERED_FRAMES = 6


def probes() -> dict[str, list[ControlStep]]:
    walls = {f"a wall of {points} points": list(wall(points)) for points in WALLS}
    return walls | {SCATTERED: list(scattered())}


def wall(points: int, frames: int = 2) -> Iterator[ControlStep]:
    """The calls of an approach at 2 m/s to a wall 1.5 m ahead, with one chunk in each call."""
    columns = {25: 5, 100: 10, 200: 20}[points]
    across, down = np.meshgrid(
        np.linspace(-0.75, 0.75, columns), np.linspace(-0.6, 0.6, points // columns)
    )
    chunks = as_chunks(np.column_stack([np.full(points, 1.5), across.ravel(), down.ravel()]))
    for call in range(frames * len(chunks)):
        time_s, chunk = START_S + call * _STEP_S, chunks[[call % len(chunks)]]
        yield ControlStep(
            time_s, (2 * call * _STEP_S, 0, -2), (2, 0, 0), (1, 0, 0, 0), (1, 0, 0), chunk
        )


def scattered(seed: int = 0) -> Iterator[ControlStep]:
    """Calls with frames of 200 random points, in random states. The points come chunk by chunk,
    then a whole frame at once, and then more than a frame at once."""
    source, call = random.Random(seed), 0

    def vector(*sizes: float) -> list[float]:
        return [source.uniform(-size, size) for size in sizes]

    def frame() -> Table:
        points = np.array([vector(3.4, 3.4, 1.1) for _ in range(_FULL_FRAME)])
        # With the farthest first, a filter that keeps the nearest has the most to do.
        return as_chunks(points[np.argsort(-(points**2).sum(axis=1))])

    for _ in range(_SCATTERED_FRAMES):
        flood = np.concatenate([frame(), frame()])[:_LONGEST_QUEUE]
        for chunks in (*frame()[:, None], frame(), flood):
            attitude = np.array([1, *vector(0.15, 0.15, 1)])
            attitude /= np.sqrt((attitude**2).sum())
            state = (0, 0, -2), vector(3, 3, 1), attitude, vector(6, 6, 3)
            yield ControlStep(START_S + call * _STEP_S, *state, chunks)
            call += 1


def as_chunks(points_frd_m: Floats) -> Table:
    chunks = np.zeros(-(-len(points_frd_m) // POINTS_PER_CHUNK), CHUNK)
    for index, chunk in enumerate(chunks):
        part = points_frd_m[index * POINTS_PER_CHUNK :][:POINTS_PER_CHUNK]
        chunk["index"], chunk["count"], chunk["total"] = index, len(part), len(points_frd_m)
        chunk["points_frd_m"][: len(part)] = part
    return chunks
