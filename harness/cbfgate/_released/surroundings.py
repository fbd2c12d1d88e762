"""`cbfgate.filters.surroundings`, on top of filters/_latest_frame.py."""

import numpy as np

from cbfgate.base.arrays import Floats, norms
from cbfgate.filters._latest_frame import LatestFrame
from cbfgate.link.messages import POINTS_PER_CHUNK

_REACH_M, _CELL_M = 5.4, 0.3


class Surroundings(LatestFrame):
    """The points that a filter could hold. Each `maybe_` method gives (k, 3), from the vehicle."""

    def maybe_remembered_m(self, time_s: float) -> Floats:
        sent = int(np.searchsorted(self._sent_s, time_s)) * POINTS_PER_CHUNK
        points_m = self._points_m[:sent] - self._position_m(np.array([time_s]))
        return np.asarray(points_m[norms(points_m) < _REACH_M])

    def maybe_ceilings_m(self, time_s: float) -> Floats:
        points_m = self.maybe_remembered_m(time_s)
        return np.asarray(points_m[points_m[:, 2] < 0] * (0, 0, 1))

    def maybe_unseen_m(self, time_s: float) -> Floats:
        steps_m = np.arange(-_REACH_M, _REACH_M, _CELL_M)
        cells_m = np.stack(np.meshgrid(steps_m, steps_m, [0.0]), axis=-1).reshape(-1, 3)
        return np.asarray(cells_m[norms(cells_m) < _REACH_M])
