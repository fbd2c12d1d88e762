"""A depth camera or a lidar as a bundle of rays, read from an SDF <sensor>."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cbfgate.base.arrays import Floats, norms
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

    def bearings(self) -> tuple[Floats, Floats]:
        """Of each ray, across and down its field of view, from 0 to 1."""
        x, y, z = self.rays
        across = np.arctan2(y, x) / self.horizontal_fov_rad
        return across + 0.5, np.arctan2(z, x) / self.vertical_fov_rad + 0.5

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


@dataclass(frozen=True)
class Lidar(Sensor):
    """Rays run as Gazebo's do: ring by ring from the lowest, and in each from right to left."""

    first_azimuth_rad: float  # to the left of x
    first_elevation_rad: float

    def bearings(self) -> tuple[Floats, Floats]:
        grid = np.meshgrid(_pixel_centres(self.width), _pixel_centres(self.height))
        return (grid[0].ravel() + 1) / 2, (grid[1].ravel() + 1) / 2

    @cached_property
    def rays(self) -> Floats:
        left, up = np.meshgrid(
            self.first_azimuth_rad + np.linspace(0, self.horizontal_fov_rad, self.width),
            self.first_elevation_rad + np.linspace(0, self.vertical_fov_rad, self.height),
        )
        rays = [np.cos(up) * np.cos(left), -np.cos(up) * np.sin(left), -np.sin(up)]
        return np.array(rays, dtype=np.float32).reshape(3, -1)

    def ranges_from_depth(self, forward_m: Floats) -> Floats:
        """A scan already holds ranges."""
        return forward_m


def _pixel_centres(count: int) -> Floats:
    return (2 * np.arange(count) + 1) / count - 1


def read_sensor(element: Element, link: str, pose_in_body: Pose) -> Sensor | None:
    """None for a sensor that measures no ranges."""
    if element.get("type") in ("gpu_lidar", "gpu_ray", "lidar", "ray"):
        return _read_lidar(element, link, pose_in_body)
    if element.get("type") not in ("depth_camera", "depth", "rgbd_camera"):
        return None
    width, height = (int(number(element, f"camera/image/{side}")) for side in ("width", "height"))
    fov_rad = number(element, "camera/horizontal_fov")
    rate_hz, far_m = number(element, "update_rate"), number(element, "camera/clip/far")
    if min(width, height, rate_hz, far_m) <= 0 or width * height > _MAX_PIXELS:
        raise refuse(element, "size, rate and range must be positive, and the image 4K at most")
    if not 0 < fov_rad < math.pi:
        raise refuse(element, "<horizontal_fov> is in radians, between 0 and pi")
    topic = _topic(element, link, "depth_image")
    is_under_its_topic = element.get("type") == "rgbd_camera" and topic.startswith("/")
    return Sensor(
        topic + "/depth_image" * is_under_its_topic,
        pose_in_body @ Pose(rotation=FRD_FROM_FLU),
        width,
        height,
        fov_rad,
        2 * math.atan(math.tan(fov_rad / 2) * height / width),
        rate_hz,
        far_m,
    )


def _read_lidar(element: Element, link: str, pose_in_body: Pose) -> Lidar:
    kind = "ray" if element.find("lidar") is None else "lidar"

    def sweep(direction: str) -> tuple[int, float, float]:
        scan = f"{kind}/scan/{direction}"
        first, last = (number(element, f"{scan}/{end}_angle", "0") for end in ("min", "max"))
        return int(number(element, f"{scan}/samples", "1")), first, last - first

    width, right_rad, across_rad = sweep("horizontal")
    height, lowest_rad, up_rad = sweep("vertical")
    rate_hz, far_m = number(element, "update_rate"), number(element, f"{kind}/range/max")
    if min(width, height, rate_hz, far_m, across_rad) <= 0 or width * height > _MAX_PIXELS:
        raise refuse(element, "samples, sweep, rate and range must be positive, and 4K at most")
    mount, topic = pose_in_body @ Pose(rotation=FRD_FROM_FLU), _topic(element, link, "scan")
    return Lidar(
        topic, mount, width, height, across_rad, up_rad, rate_hz, far_m, right_rad, lowest_rad
    )


def _topic(element: Element, link: str, default: str) -> str:
    if topic := text_of(element, "topic", ""):
        return f"/{topic.lstrip('/')}"
    return f"link/{link}/sensor/{element.get('name')}/{default}"
