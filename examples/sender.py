"""A sender in Python: the nearest point of each of 10 by 10 bins, as TOF_OBSTACLES_CHUNK."""

import numpy as np

from cbfgate import DepthFrame, DepthSender, Tick, pack_chunks

BINS, CHUNK_INTERVAL_S = 10, 0.012
LEAST_DEPTH_M, LEAST_HEIGHT_M = 0.2, 1.2


class NearestSender(DepthSender):
    def __init__(self) -> None:
        self._has_climbed = False
        self._ground_down_m = 0.0

    def step(self, now: Tick) -> list[tuple[float, bytes]]:
        """Sends nothing until the vehicle has climbed, or the floor would spoil the take-off."""
        if not now.is_in_air:  # on GPS, the estimate's zero can be a metre off the ground
            self._ground_down_m = now.position_ned_m[2]
        is_high = self._ground_down_m - now.position_ned_m[2] > LEAST_HEIGHT_M
        self._has_climbed = now.is_in_air and (self._has_climbed or is_high)
        if not (self._has_climbed and now.frames):
            return []
        points = nearest_of_each_bin(now.frames[0])
        chunks = pack_chunks(points) if len(points) else []
        return [(number * CHUNK_INTERVAL_S, chunk) for number, chunk in enumerate(chunks)]


def nearest_of_each_bin(frame: DepthFrame) -> np.ndarray:
    depth_m = np.where(np.isnan(frame.depth_m), np.inf, frame.depth_m).clip(min=LEAST_DEPTH_M)
    ranges_m = depth_m * np.sqrt(np.einsum("ijk,ijk->ij", frame.rays_frd, frame.rays_frd))
    height, width = depth_m.shape
    points = []
    for row, column in np.ndindex(BINS, BINS):
        top, left = row * height // BINS, column * width // BINS
        cell = ranges_m[top : (row + 1) * height // BINS, left : (column + 1) * width // BINS]
        down, across = divmod(int(cell.argmin()), cell.shape[1])
        if cell[down, across] <= frame.range_m:
            pixel = top + down, left + across
            points.append(frame.origin_frd_m + depth_m[pixel] * frame.rays_frd[pixel])
    return np.array(points)
