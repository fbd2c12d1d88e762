"""A depth camera as a bundle of rays, read from an SDF <sensor>."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbfgate.arrays import Floats, norms
from cbfgate.world.frames import FRD_FROM_FLU, Pose
from cbfgate.world.sdf_xml import Element, number, refuse, text_of

_MAX_PIXELS = 4096 * 2160


@dataclass(frozen=True)
class Sensor:
    """Its own frame is FRD: x along the optical axis. Pixels run row by row from the top left."""

    topic: str  # in Gazebo; relative to the model's own unless it starts with a slash
    mount_frd: Pose
    width: int
    height: int
    horizontal_fov_rad: float
    vertical_fov_rad: float
    rate_hz: float
    max_range_m: float

    @cached_property
    def rays(self) -> Floats:
        """Unit vectors through the pixel centres: float32, (3, height * width)."""
        right, down = np.meshgrid(
            _pixel_centres(self.width) * math.tan(self.horizontal_fov_rad / 2),
            _pixel_centres(self.height) * math.tan(self.vertical_fov_rad / 2),
        )
        rays = np.stack([np.ones(right.size), right.ravel(), down.ravel()])
        return np.ascontiguousarray(rays / norms(rays.T), dtype=np.float32)

    def ranges_from_depth(self, forward_m: Floats) -> Floats:
        """A depth image holds the distance along the optical axis, not along the ray."""
        ranges: Floats = forward_m / self.rays[0]
        ranges[ranges > self.max_range_m] = np.inf
        return ranges


def _pixel_centres(count: int) -> Floats:
    return (2 * np.arange(count) + 1) / count - 1


def read_sensor(element: Element, link: str, pose_in_body: Pose) -> Sensor | None:
    """None for a sensor that measures no ranges."""
    if element.get("type") not in ("depth_camera", "depth"):
        return None
    width, height = (int(number(element, f"camera/image/{side}")) for side in ("width", "height"))
    fov_rad = number(element, "camera/horizontal_fov")
    rate_hz, far_m = number(element, "update_rate"), number(element, "camera/clip/far")
    if min(width, height, rate_hz, far_m) <= 0 or width * height > _MAX_PIXELS:
        raise refuse(element, "size, rate and range must be positive, and the image 4K at most")
    if not 0 < fov_rad < math.pi:
        raise refuse(element, "<horizontal_fov> is in radians, between 0 and pi")
    topic = text_of(element, "topic", "")
    return Sensor(
        f"/{topic.lstrip('/')}"
        if topic
        else f"link/{link}/sensor/{element.get('name')}/depth_image",
        pose_in_body @ Pose(rotation=FRD_FROM_FLU),
        width,
        height,
        fov_rad,
        2 * math.atan(math.tan(fov_rad / 2) * height / width),
        rate_hz,
        far_m,
    )
