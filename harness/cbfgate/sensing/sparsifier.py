"""From a frame of ranges to a few obstacle points: the nearest in each angular bin."""

import math

import numpy as np

from cbfgate import _native
from cbfgate.base.arrays import Floats, Table
from cbfgate.config.settings import CameraSettings, FeedSettings
from cbfgate.world.sensor import Sensor


class Sparsifier:
    def __init__(self, sensor: Sensor, feed: FeedSettings, min_range_m: float) -> None:
        self._sensor = sensor
        self._pad = feed.pad_empty_bins
        self._min_range_m = min_range_m

        rows = math.isqrt(feed.max_points)
        rows = next((r for r in range(rows, rows // 2, -1) if feed.max_points % r == 0), rows)
        if sensor.horizontal_fov_rad > 3 * sensor.vertical_fov_rad:  # a lidar's narrow band
            rows = max(1, rows // 3)
        rows = min(rows, sensor.height)
        columns = feed.max_points // rows
        across, down = sensor.bearings()
        bins = _bin(down, rows) * columns + _bin(across, columns)
        members = [np.flatnonzero(bins == index) for index in np.unique(bins)]
        # Neighbouring pixels of one bin form a run: the bin, its first pixel and its end.
        starts = np.flatnonzero(np.diff(bins, prepend=-1))
        numbers = np.unique(bins, return_inverse=True)[1][starts]
        self._runs = np.column_stack([numbers, starts, [*starts[1:], len(bins)]]).astype(np.int32)
        centres = [sensor.rays[:, m].mean(axis=1) @ sensor.rays[:, m] for m in members]
        self._centres = np.array([m[c.argmax()] for m, c in zip(members, centres, strict=True)])

    def points_frd_m(self, ranges_m: Floats) -> Floats:
        """(n, 3) from the body's centre. NaN is no reading; -inf is too near, so an obstacle."""
        pixels: Table = self._centres.astype(np.int32)
        nearest_m: Floats = np.full(len(pixels), np.inf, dtype=np.float32)
        _native.nearest_in_bins(np.asarray(ranges_m, np.float32), self._runs, nearest_m, pixels)
        filled = nearest_m <= self._sensor.max_range_m
        if self._pad:
            nearest_m = np.minimum(nearest_m, self._sensor.max_range_m)
            pixels = np.where(filled, pixels, self._centres)
        else:
            nearest_m, pixels = nearest_m[filled], pixels[filled]
        points = self._sensor.rays[:, pixels] * np.maximum(nearest_m, self._min_range_m)
        return self._sensor.mount_frd.to_parent(points.T)


def _bin(shares: Floats, count: int) -> Floats:
    return np.asarray(np.floor(shares * count).clip(0, count - 1))


class Noise:
    """Seeded range noise and dropout. Each frame reads a random window of one long draw, which
    costs a tenth of drawing anew."""

    def __init__(self, pixels: int, camera: CameraSettings, rng: np.random.Generator) -> None:
        self._rng = rng
        self._errors_m = camera.noise_m * rng.standard_normal(4 * pixels, dtype=np.float32)
        self._errors_m[rng.random(4 * pixels) < camera.dropout] = np.nan

    def apply(self, ranges_m: Floats) -> Floats:
        start = int(self._rng.integers(len(self._errors_m) - len(ranges_m)))
        noisy: Floats = ranges_m + self._errors_m[start : start + len(ranges_m)]
        return noisy
