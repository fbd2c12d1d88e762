"""A depth camera or a lidar as a bundle of rays, read from an SDF <sensor>."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from cbfgate.base.arrays import Floats, norms
from cbfgate.world.frames import FRD_FROM_FLU, Pose
from cbfgate.world.sdf_shapes import EVERY_FLAG
from cbfgate.world.sdf_xml import Element, bits, is_true, number, pose_of, refuse, text_of

_MAX_PIXELS = 4096 * 2160
_DRAWN_SHARE = 0.9  # Gazebo draws from this share of the near clip on
_DOWNWARD = math.cos(math.radians(30))


@dataclass(frozen=True)
class Sensor:
    """A depth camera, and the base of `Lidar`. Its own frame is FRD, with x along the optical axis.
    Pixels run row by row from the top left."""

    topic: str  # in Gazebo; relative to the model's own unless it starts with a slash
    mount_frd: Pose
    width: int
    height: int
    horizontal_fov_rad: float
    vertical_fov_rad: float
    rate_hz: float
    max_range_m: float
    near_m: float = field(default=0.0, kw_only=True)  # anything nearer has no range,
    blind_m: float = field(default=0.0, kw_only=True)  # and nearer than this is not seen at all
    noise_m: float = field(default=0.0, kw_only=True)
    bias_m: float = field(default=0.0, kw_only=True)
    # Where the image's middle is, right of and below the axis, at a distance of 1.
    centre: tuple[float, float] = field(default=(0.0, 0.0), kw_only=True)
    visibility_mask: int = field(default=EVERY_FLAG, kw_only=True)
    # They feed the same cloud. A frame holds this sensor's ranges, and then theirs.
    others: tuple["Sensor", ...] = field(default=(), kw_only=True)

    @property
    def all(self) -> tuple["Sensor", ...]:
        return self, *self.others

    @property
    def measures_height(self) -> bool:
        return False

    def worst_error_m(self, added_noise_m: float) -> float:
        """The standard deviation of the noisiest of `all`, with its bias."""
        return max(math.hypot(s.noise_m, added_noise_m) + abs(s.bias_m) for s in self.all)

    def clipped(self, ranges_m: Floats) -> Floats:
        """Applies the near clip to the ranges, in place. Nearer than `near_m` becomes -inf, and
        nearer than `blind_m` inf, as if nothing were there."""
        if ranges_m.min() < self._farthest_clip_m:
            depths_m = np.where(ranges_m > -np.inf, ranges_m * self._depth_per_range, np.nan)
            ranges_m[depths_m < self.near_m] = -np.inf
            ranges_m[depths_m < self.blind_m] = np.inf
        return ranges_m

    @cached_property
    def _depth_per_range(self) -> Floats:
        return np.ones(1) if isinstance(self, Lidar) else self.rays[0]

    @cached_property
    def _farthest_clip_m(self) -> float:
        return self.near_m / float(self._depth_per_range.min())

    def bearings(self) -> tuple[Floats, Floats]:
        """Where each ray lies across and down the field of view, from 0 to 1."""
        x, y, z = self.rays
        y, z = y - self.centre[0] * x, z - self.centre[1] * x
        across = np.arctan2(y, x) / self.horizontal_fov_rad
        return across + 0.5, np.arctan2(z, x) / self.vertical_fov_rad + 0.5

    @cached_property
    def rays(self) -> Floats:
        """Unit vectors through the pixel centres: float32, (3, height * width)."""
        right, down = np.meshgrid(
            _pixel_centres(self.width) * math.tan(self.horizontal_fov_rad / 2) + self.centre[0],
            _pixel_centres(self.height) * math.tan(self.vertical_fov_rad / 2) + self.centre[1],
        )
        rays = np.stack([np.ones(right.size), right.ravel(), down.ravel()])
        return np.ascontiguousarray(rays / norms(rays.T), dtype=np.float32)

    def ranges_from_depth(self, forward_m: Floats) -> Floats:
        """The range along each ray, from a depth image of distances along the optical axis."""
        ranges: Floats = forward_m / self.rays[0]
        ranges[ranges > self.max_range_m] = np.inf
        return self.clipped(ranges)


@dataclass(frozen=True)
class Lidar(Sensor):
    """A lidar. Its rays run as Gazebo's do: ring by ring from the lowest, each right to left."""

    first_azimuth_rad: float  # to the left of x
    first_elevation_rad: float

    @property
    def measures_height(self) -> bool:
        """Whether this is a rangefinder: a beam, or a narrow bundle of them, that points down."""
        return bool(((self.mount_frd.rotation @ self.rays)[2] > _DOWNWARD).all())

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
        """A copy of the scan with the near clip applied, since a scan already holds ranges."""
        return self.clipped(forward_m.copy())


def _pixel_centres(count: int) -> Floats:
    return (2 * np.arange(count) + 1) / count - 1


def read_sensor(element: Element, link: str, pose_in_body: Pose) -> Sensor | None:
    """The camera or lidar of a <sensor>, or None for one that measures no ranges."""
    sensor: Sensor
    if element.get("type") in ("gpu_lidar", "gpu_ray", "lidar", "ray"):
        kind = "ray" if element.find("lidar") is None else "lidar"
        sensor = _read_lidar(element, kind, link, pose_in_body)
    elif element.get("type") in ("depth_camera", "depth", "rgbd_camera", "rgbd"):
        kind, sensor = "camera", _read_camera(element, link, pose_in_body)
    else:
        return None
    if not 0 <= sensor.near_m < sensor.max_range_m:
        raise refuse(element, "the near clip must lie between 0 and the far one")
    mask = bits(element, f"{kind}/visibility_mask", EVERY_FLAG)
    if (noise := element.find(f"{kind}/noise")) is None:
        return replace(sensor, visibility_mask=mask)
    law = (noise.get("type") or text_of(noise, "type", "gaussian")).lower()
    if law not in ("none", "gaussian") or number(noise, "stddev", "0") < 0:
        raise refuse(noise, f"<noise> must be gaussian, with a stddev of 0 or more, and is {law}")
    for tag in ("bias_stddev", "dynamic_bias_stddev"):
        if number(noise, tag, "0"):
            raise refuse(noise, f"cannot simulate the <{tag}> of a <noise>")
    noise_m, mean_m, bias_m = (
        number(noise, tag, "0") * (law != "none") for tag in ("stddev", "mean", "bias_mean")
    )
    return replace(sensor, visibility_mask=mask, noise_m=noise_m, bias_m=mean_m + bias_m)


def _read_camera(element: Element, link: str, pose_in_body: Pose) -> Sensor:
    width, height = (int(number(element, f"camera/image/{side}")) for side in ("width", "height"))
    fov_rad = number(element, "camera/horizontal_fov")
    rate_hz, far_m = number(element, "update_rate"), number(element, "camera/clip/far")
    if min(width, height, rate_hz, far_m) <= 0 or width * height > _MAX_PIXELS:
        raise refuse(element, "size, rate and range must be positive, and the image 4K at most")
    if not 0 < fov_rad < math.pi:
        raise refuse(element, "<horizontal_fov> is in radians, between 0 and pi")
    camera = element.findall("camera")[0]
    _refuse_other_optics(camera)
    colour_near_m = number(camera, "clip/near", "0.1")
    near_m = max(colour_near_m, number(camera, "depth_camera/clip/near", "0"))
    far_m = min(far_m, number(camera, "depth_camera/clip/far", str(far_m)))
    focal = width / 2 / math.tan(fov_rad / 2)
    lens = {"fx": focal, "fy": focal, "cx": width / 2, "cy": height / 2}
    for block, prefix in (("intrinsics", ""), ("projection", "p_")):
        lens = {k: number(camera, f"lens/{block}/{prefix}{k}", repr(v)) for k, v in lens.items()}
    if min(lens.values()) <= 0 or lens["cx"] >= width or lens["cy"] >= height:
        raise refuse(camera, "<intrinsics> need positive focal lengths, and a centre in the image")
    topic = _topic(element, link, "depth_image")
    is_under_its_topic = element.get("type") == "rgbd_camera" and topic.startswith("/")
    return Sensor(
        f"{topic}/depth_image" if is_under_its_topic else topic,
        pose_in_body @ Pose(rotation=FRD_FROM_FLU),
        width,
        height,
        2 * math.atan(width / 2 / lens["fx"]),
        2 * math.atan(height / 2 / lens["fy"]),
        rate_hz,
        far_m,
        near_m=near_m,
        blind_m=_DRAWN_SHARE * colour_near_m,
        centre=((width / 2 - lens["cx"]) / lens["fx"], (height / 2 - lens["cy"]) / lens["fy"]),
    )


def _refuse_other_optics(camera: Element) -> None:
    distortions = [f"distortion/{term}" for term in ("k1", "k2", "k3", "p1", "p2")]
    for path in (*distortions, "lens/intrinsics/s"):
        if number(camera, path, "0"):
            raise refuse(camera, f"cannot simulate a camera's <{path}>; give the rectified one")
    if is_true(camera.findtext("triggered")):
        raise refuse(camera, "cannot simulate a <triggered> camera")
    pose = pose_of(camera)[0]
    if pose.position_m.any() or not np.allclose(pose.rotation, np.eye(3)):
        raise refuse(camera, "put the <pose> in the <sensor>, and not in its <camera>")


def _read_lidar(element: Element, kind: str, link: str, pose_in_body: Pose) -> Lidar:
    def sweep(direction: str) -> tuple[int, float, float]:
        scan = f"{kind}/scan/{direction}"
        first, last = (number(element, f"{scan}/{end}_angle", "0") for end in ("min", "max"))
        samples = number(element, f"{scan}/samples", "1")
        return (
            int(samples * min(1, number(element, f"{scan}/resolution", "1") or 1)),
            first,
            last - first,
        )

    width, right_rad, across_rad = sweep("horizontal")
    height, lowest_rad, up_rad = sweep("vertical")
    rate_hz, far_m = number(element, "update_rate"), number(element, f"{kind}/range/max")
    if (
        min(width, height, rate_hz, far_m, across_rad or width == 1) <= 0
        or width * height > _MAX_PIXELS
    ):
        raise refuse(element, "samples, sweep, rate and range must be positive, and 4K at most")
    mount, topic = pose_in_body @ Pose(rotation=FRD_FROM_FLU), _topic(element, link, "scan")
    near_m = number(element, f"{kind}/range/min", "0")
    view = width, height, across_rad, up_rad, rate_hz, far_m, right_rad, lowest_rad
    return Lidar(topic, mount, *view, near_m=near_m, blind_m=_DRAWN_SHARE * near_m)


def _topic(element: Element, link: str, default: str) -> str:
    if topic := text_of(element, "topic", ""):
        return f"/{topic.lstrip('/')}"
    return f"link/{link}/sensor/{element.get('name')}/{default}"
