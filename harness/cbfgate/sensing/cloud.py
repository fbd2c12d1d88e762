"""One cloud from a frame of each of the vehicle's sensors."""

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError
from cbfgate.config.settings import CameraSettings, FeedSettings
from cbfgate.sensing.selectors import load_selector
from cbfgate.sensing.sparsifier import Noise, Sparsifier
from cbfgate.world.sensor import Sensor

# About a millimetre, as a depth camera reports. Finer digits are noise, and would double a record.
_GRID_M = 2**-10


class Cloud:
    """Picks the points to send from all the vehicle's sensors, which share `max_points` evenly.
    What one has no rays for goes to the others."""

    def __init__(
        self, sensor: Sensor, camera: CameraSettings, feed: FeedSettings, seed: list[int]
    ) -> None:
        self._most, self._select = feed.max_points, load_selector(feed.selector)
        sizes = [each.width * each.height for each in sensor.all]
        if feed.max_points < len(sizes):
            raise InputError(f"feed.max_points must allow a point for each of {len(sizes)} sensors")
        if self._select and feed.pad_empty_bins:
            raise InputError("feed.pad_empty_bins has no effect with a selector of your own")
        shares, left = {}, feed.max_points
        for rank, index in enumerate(np.argsort(sizes, kind="stable").tolist()):
            shares[index] = min(sizes[index], left // (len(sizes) - rank))
            left -= shares[index]
        self._parts = []
        for index, (each, end) in enumerate(zip(sensor.all, np.cumsum(sizes), strict=True)):
            rng = np.random.default_rng([*seed, 0, index] if index else [*seed, 0])
            noise = Noise(sizes[index], camera, rng, each.noise_m, each.bias_m)
            share = feed.model_copy(update={"max_points": shares[index]})
            pixels = slice(int(end) - sizes[index], int(end))
            self._parts.append((pixels, noise, Sparsifier(each, share, camera.min_range_m)))

    def read(self, frame_m: Floats, spoiled_m: Floats | None = None) -> tuple[Floats, Floats]:
        """The nearest point of each bin, and each pixel's reading with its noise."""
        nearest, readings_m = [], []
        for pixels, noise, sparsifier in self._parts:
            errors_m = noise.draw_m(pixels.stop - pixels.start)
            nearest.append(sparsifier.nearest_frd_m(frame_m[pixels], errors_m))
            readings_m.append((frame_m if spoiled_m is None else spoiled_m)[pixels] + errors_m)
        return np.concatenate(nearest), np.concatenate(readings_m)

    def select(self, frame_m: Floats, spoiled_m: Floats | None = None) -> tuple[Floats, Floats]:
        """The nearest point of each bin, and the points to send. Those are chosen from `spoiled_m`,
        the frame as a fault has changed it, if that is given."""
        nearest, chosen = [], []
        for pixels, noise, sparsifier in self._parts:
            readings = frame_m[pixels], noise.draw_m(pixels.stop - pixels.start)
            nearest.append(sparsifier.nearest_frd_m(*readings))
            if spoiled_m is not None:
                readings = spoiled_m[pixels], readings[1]
            if self._select:
                chosen.append(sparsifier.cloud_frd_m(*readings))
            else:
                is_same = sparsifier.sends_the_nearest and spoiled_m is None
                chosen.append(nearest[-1] if is_same else sparsifier.points_frd_m(*readings))
        points = np.concatenate(chosen)
        if self._select:
            return np.concatenate(nearest), self._select(points, self._most)
        return np.concatenate(nearest), np.rint(points / _GRID_M) * _GRID_M
