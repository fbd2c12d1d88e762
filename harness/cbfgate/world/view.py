"""What a sensor on a moving body sees, frame after frame."""

from collections.abc import Sequence

import numpy as np

from cbfgate import _native
from cbfgate.base.arrays import Floats
from cbfgate.world._site import Site
from cbfgate.world.frames import Pose, from_quaternion
from cbfgate.world.rays import cast
from cbfgate.world.sensor import Sensor
from cbfgate.world.solids import Solid


class View:
    """Casts a sensor's rays as `cast` does, but several times faster, and with the near clip."""

    def __init__(self, sensor: Sensor) -> None:
        self._sensor = sensor
        mount = sensor.mount_frd.position_m.tolist(), sensor.mount_frd.rotation.tolist()
        self._camera = _native.Camera(sensor.rays, *mount, sensor.max_range_m)
        self._solids: list[Solid] = []
        self._primitives: list[_native.Primitive] = []
        self._rest: list[Solid] = []
        self._others = [View(other) for other in sensor.others]

    def ranges_m(self, state: Sequence[float], solids: list[Solid]) -> Floats:
        """The range along each ray. `state` is the body's position, velocity and attitude."""
        sensor = self._sensor
        if self._solids != solids:
            self._solids = solids.copy()
            self._primitives = [solid.primitive for solid in solids if solid.primitive]
            self._rest = Site(solid for solid in solids if not solid.primitive).pieces
        ranges_m = np.empty(sensor.rays.shape[1], dtype=np.float32)
        self._camera.look(state, self._primitives, ranges_m)
        if self._rest:
            eye = Pose(np.array(state[:3]), from_quaternion(state[6:])) @ sensor.mount_frd
            rest_m = cast(self._rest, eye, sensor.rays, sensor.max_range_m, columns=sensor.width)
            np.minimum(ranges_m, rest_m, out=ranges_m)
        sensor.clipped(ranges_m)
        if not self._others:
            return ranges_m
        return np.concatenate([ranges_m, *(view.ranges_m(state, solids) for view in self._others)])
