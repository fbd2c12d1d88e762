"""How a time-of-flight camera goes wrong. These faults change its pixels, before any sender."""

import math
from dataclasses import dataclass

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError
from cbfgate.sensing.faults import Fault


class PixelFault(Fault):
    def pixels(self, ranges_m: Floats) -> Floats:
        """The ranges (height, width) as the camera reads them. NaN is no reading."""
        raise NotImplementedError

    def _require(self, value: float, most: float = math.inf) -> None:
        if not 0 < value <= most:
            raise InputError(f"{self} needs a value above 0, and {most:g} at most")


@dataclass
class DarkSurfaces(PixelFault):
    """Surfaces send back so little light that they are seen only within this range."""

    range_m: float

    def __post_init__(self) -> None:
        self._require(self.range_m)

    def pixels(self, ranges_m: Floats) -> Floats:
        return np.where(np.isfinite(ranges_m) & (ranges_m > self.range_m), np.nan, ranges_m)


@dataclass
class Sunlight(PixelFault):
    """A sunlit patch saturates the middle of the image: that share of its width and height."""

    share: float

    def __post_init__(self) -> None:
        self._require(self.share, 1.0)

    def pixels(self, ranges_m: Floats) -> Floats:
        rows, columns = (np.abs(np.linspace(-1, 1, n)) <= self.share for n in ranges_m.shape)
        return np.where(np.outer(rows, columns) & np.isfinite(ranges_m), np.nan, ranges_m)


@dataclass
class ThinThingsLost(PixelFault):
    """The driver removes each pixel that differs by this much from its neighbours on both sides,
    as it does a stray one. A wire looks like that."""

    step_m: float = 0.15

    def __post_init__(self) -> None:
        self._require(self.step_m)

    def pixels(self, ranges_m: Floats) -> Floats:
        is_lone, far_m = (
            np.zeros(ranges_m.shape, bool),
            np.nan_to_num(ranges_m, posinf=1e6, neginf=0),
        )
        for lone, along_m in ((is_lone, far_m), (is_lone.T, far_m.T)):
            is_edge = np.abs(np.diff(along_m, axis=0)) > self.step_m
            lone[1:-1] |= is_edge[:-1] & is_edge[1:]
        return np.where(is_lone & np.isfinite(ranges_m), np.nan, ranges_m)


@dataclass
class RangeWrap(PixelFault):
    """The range starts again from 0 at this distance, as a flexx2's does on one frequency."""

    wrap_m: float = 2.49

    def __post_init__(self) -> None:
        self._require(self.wrap_m)

    def pixels(self, ranges_m: Floats) -> Floats:
        return np.mod(ranges_m, self.wrap_m, out=ranges_m.copy(), where=np.isfinite(ranges_m))
