"""From a frame of ranges to a few obstacle points: one for each angular bin."""

import math
from itertools import pairwise

import numpy as np

from cbfgate import _native
from cbfgate.base.arrays import Floats, Table
from cbfgate.config.settings import CameraSettings, FeedSettings
from cbfgate.sensing.selectors import ON_THE_CENTRE_RAY
from cbfgate.world.sensor import Sensor


class Sparsifier:
    def __init__(self, sensor: Sensor, feed: FeedSettings, min_range_m: float) -> None:
        self._sensor = sensor
        self._pad = feed.pad_empty_bins
        self._min_range_m = max(min_range_m, sensor.near_m)
        self._share = feed.percentile / 100 if feed.selector == "percentile" else 0.0
        self._is_centred = feed.selector in ON_THE_CENTRE_RAY
        self._takes_the_last = self._is_centred and ON_THE_CENTRE_RAY[feed.selector] is None
        self._share = ON_THE_CENTRE_RAY.get(feed.selector) or self._share

        rows = math.isqrt(feed.max_points)
        rows = next((r for r in range(rows, rows // 2, -1) if feed.max_points % r == 0), rows)
        if sensor.horizontal_fov_rad > 3 * sensor.vertical_fov_rad:  # a lidar's narrow band
            rows = max(1, rows // 3)
        rows = min(rows, sensor.height)
        columns = feed.max_points // rows
        across, down = sensor.bearings()
        # Each row of pixels lies in one band of bins, and each column too.
        width = sensor.width
        self._rows, self._columns = _edges(down[::width], rows), _edges(across[:width], columns)
        numbers = np.arange(len(down)).reshape(-1, width)
        members = [
            numbers[top:bottom, left:right].ravel()
            for top, bottom in pairwise(self._rows)
            for left, right in pairwise(self._columns)
        ]
        if self._pad or self._is_centred:
            middles = [sensor.rays[:, m].mean(axis=1) @ sensor.rays[:, m] for m in members]
            self._centres = np.array([m[c.argmax()] for m, c in zip(members, middles, strict=True)])
        self._rays_frd = sensor.rays.T @ sensor.mount_frd.rotation.T
        self._nearest_m = np.empty(len(members), dtype=np.float32)
        self._pixels = np.empty(len(members), dtype=np.int32)
        if self._share or self._is_centred:  # as one table, filled up with a pixel past the last
            most = max(map(len, members))
            self._members = np.array(
                [np.pad(m, (0, most - len(m)), constant_values=len(down)) for m in members]
            )

    def points_frd_m(self, ranges_m: Floats, errors_m: Floats | None = None) -> Floats:
        """The points to send, (n, 3) from the body's centre. A range of NaN is no reading, and -inf
        is an obstacle too near to measure."""
        errors_m = np.zeros(len(ranges_m), dtype=np.float32) if errors_m is None else errors_m
        if self._share or self._is_centred:
            chosen_m, pixels = self._percentiles(ranges_m + errors_m)
            pixels = self._centres if self._is_centred else pixels
            return self._points_frd_m(chosen_m, pixels, self._pad)
        return self._points_frd_m(*self._nearest(ranges_m, errors_m), self._pad)

    @property
    def sends_the_nearest(self) -> bool:
        return not (self._share or self._pad or self._is_centred)

    def nearest_frd_m(self, ranges_m: Floats, errors_m: Floats) -> Floats:
        """The nearest point of each bin that has one, whatever is sent."""
        return self._points_frd_m(*self._nearest(ranges_m, errors_m), False)

    def cloud_frd_m(self, ranges_m: Floats, errors_m: Floats) -> Floats:
        return self._points_frd_m(ranges_m + errors_m, np.arange(len(ranges_m)), False)

    def _nearest(self, ranges_m: Floats, errors_m: Floats) -> tuple[Floats, Table]:
        found: tuple[Floats, Table] = self._nearest_m, self._pixels
        _native.nearest_in_cells(ranges_m, errors_m, self._rows, self._columns, *found)
        return found

    def _percentiles(self, ranges_m: Floats) -> tuple[Floats, Table]:
        """The chosen range and pixel of each bin. The percentile counts only pixels with a reading,
        so a pole that fills little of a bin is still sent."""
        valid_m = np.where(ranges_m <= self._sensor.max_range_m, ranges_m, np.inf)
        table_m = np.append(valid_m, np.inf)[self._members]
        bins = np.arange(len(table_m))
        if self._takes_the_last:
            last = table_m.shape[1] - 1 - (table_m[:, ::-1] < np.inf).argmax(axis=1)
            return table_m[bins, last], self._members[bins, last]
        ranks = np.ceil(self._share * ((table_m < np.inf).sum(axis=1) - 1).clip(min=0)).astype(int)
        chosen_m = np.sort(table_m, axis=1)[bins, ranks]
        return chosen_m, self._members[bins, (table_m == chosen_m[:, None]).argmax(axis=1)]

    def _points_frd_m(self, nearest_m: Floats, pixels: Table, pad: bool) -> Floats:
        filled = nearest_m <= self._sensor.max_range_m
        if pad:
            nearest_m = np.minimum(nearest_m, self._sensor.max_range_m)
            pixels = np.where(filled, pixels, self._centres)
        else:
            nearest_m, pixels = nearest_m[filled], pixels[filled]
        lengths_m = np.maximum(nearest_m, self._min_range_m)[:, None]
        points: Floats = self._rays_frd.take(pixels, axis=0) * lengths_m
        return points + self._sensor.mount_frd.position_m


def _edges(shares: Floats, count: int) -> list[int]:
    """Where each bin starts, and the last ends."""
    bins = np.floor(shares * count).clip(0, count - 1)
    return [*np.flatnonzero(np.diff(bins, prepend=-1)).tolist(), len(bins)]


class Noise:
    """Seeded range noise and dropout. Each frame reads a random window of one long draw, which
    costs a tenth of drawing anew."""

    def __init__(
        self,
        pixels: int,
        camera: CameraSettings,
        rng: np.random.Generator,
        own_m: float = 0.0,
        bias_m: float = 0.0,
    ) -> None:
        """`own_m` and `bias_m` are from the sensor's SDF, and add to the settings' noise."""
        self._rng, noise_m = rng, math.hypot(camera.noise_m, own_m)
        self._errors_m = bias_m + noise_m * rng.standard_normal(4 * pixels, dtype=np.float32)
        self._errors_m[rng.random(4 * pixels) < camera.dropout] = np.nan

    def draw_m(self, pixels: int) -> Floats:
        start = int(self._rng.integers(len(self._errors_m) - pixels))
        return self._errors_m[start : start + pixels]

    def apply(self, ranges_m: Floats) -> Floats:
        return ranges_m + self.draw_m(len(ranges_m))
