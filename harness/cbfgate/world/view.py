"""What a sensor on a moving body sees, frame after frame."""

from collections.abc import Sequence

import numpy as np

from cbfgate import _native
from cbfgate.base.arrays import Floats
from cbfgate.world.frames import Pose, from_quaternion
from cbfgate.world.rays import cast
from cbfgate.world.sensor import Sensor
from cbfgate.world.solids import Solid


class View:
    """The same ranges as `cast` gives, several times faster, and with the near clip."""

    def __init__(self, sensor: Sensor) -> None:
        self._sensor = sensor
        mount = sensor.mount_frd.position_m.tolist(), sensor.mount_frd.rotation.tolist()
        self._camera = _native.Camera(sensor.rays, *mount, sensor.max_range_m)
        self._primitives: dict[Solid, _native.Primitive | None] = {}
        self._others = [View(other) for other in sensor.others]

    def ranges_m(self, state: Sequence[float], solids: list[Solid]) -> Floats:
        """`state` is the body's position, velocity and attitude."""
        sensor, known = self._sensor, self._primitives
        if list(known) != solids:
            known = self._primitives = {s: known.get(s) or _as_primitive(s) for s in solids}
        ranges_m = np.empty(sensor.rays.shape[1], dtype=np.float32)
        self._camera.look(state, [shape for shape in known.values() if shape], ranges_m)
        if others := [solid for solid, shape in known.items() if not shape]:
            eye = Pose(np.array(state[:3]), from_quaternion(state[6:])) @ sensor.mount_frd
            np.minimum(ranges_m, cast(others, eye, sensor.rays, sensor.max_range_m), out=ranges_m)
        sensor.clipped(ranges_m)
        if not self._others:
            return ranges_m
        return np.concatenate([ranges_m, *(view.ranges_m(state, solids) for view in self._others)])


def _as_primitive(solid: Solid) -> _native.Primitive | None:
    if solid.shape not in _native.Shape.__members__:
        return None
    pose = solid.pose_ned.position_m.tolist(), solid.pose_ned.rotation.tolist()
    return _native.Primitive(_native.Shape[solid.shape], solid.half_size_m.tolist(), *pose)
