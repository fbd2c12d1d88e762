"""Faults between the camera and the autopilot. They compose, are seeded, and work on every rig."""

from dataclasses import dataclass, replace

import numpy as np

from cbfgate.base.arrays import Floats
from cbfgate.base.errors import InputError, suggestion
from cbfgate.link.messages import Chunk
from cbfgate.world.frames import from_euler


class Fault:
    """The base of all faults in the feed: override the hooks that apply. `age_s` is the time since
    the fault was injected."""

    delay_s = 0.0  # from a frame to its first chunk
    is_paced = True

    def frame(self, points_frd_m: Floats, age_s: float, rng: np.random.Generator) -> Floats | None:
        """The points to send in place of these, or None to lose the frame."""
        return points_frd_m

    def chunks(self, chunks: list[Chunk], rng: np.random.Generator) -> list[Chunk]:
        return chunks


def refuse_if_inert(fault: object) -> None:
    """Refuses what is no Fault, or a fault that overrides no hook, as after a slip in a name."""
    if not isinstance(fault, Fault):
        raise InputError(
            f"inject() takes a Fault or a Disturbance, such as Latency(0.1): {fault!r}"
        )
    kind, hooks = type(fault), ("frame", "chunks", "delay_s", "is_paced")
    own = [name for name in {*dir(kind), *vars(fault)} if not hasattr(Fault, name)]
    if all(getattr(kind, k, None) is getattr(Fault, k) and k not in vars(fault) for k in hooks):
        hint = "".join(
            f" It has {name}.{near}" for name in own if (near := suggestion(name, hooks))
        )
        raise InputError(
            f"{kind.__name__} has no effect: it sets none of {', '.join(hooks)}.{hint}"
        )
    if not 0 <= fault.delay_s < float("inf"):
        raise InputError(f"the delay of {kind.__name__} must be 0 or more seconds")


@dataclass
class CameraLoss(Fault):
    seconds: float = float("inf")

    def frame(self, points_frd_m: Floats, age_s: float, rng: np.random.Generator) -> Floats | None:
        return None if age_s < self.seconds else points_frd_m


@dataclass
class LowFrameRate(Fault):
    hertz: float

    def __post_init__(self) -> None:
        self._last_slot = -1

    def frame(self, points_frd_m: Floats, age_s: float, rng: np.random.Generator) -> Floats | None:
        last_slot, self._last_slot = self._last_slot, int(age_s * self.hertz)
        return None if self._last_slot == last_slot else points_frd_m


@dataclass
class Latency(Fault):
    delay_s: float


@dataclass
class Outliers(Fault):
    """That share of points lies too near, at between a third and all of its range."""

    share: float

    def frame(self, points_frd_m: Floats, age_s: float, rng: np.random.Generator) -> Floats | None:
        wrong = rng.random((len(points_frd_m), 1)) < self.share
        return points_frd_m * np.where(wrong, rng.uniform(1 / 3, 1, wrong.shape), 1)


@dataclass
class WrongMount(Fault):
    """The sender takes the camera to be turned this far from where it is."""

    yaw_deg: float = 0.0
    pitch_deg: float = 0.0

    def frame(self, points_frd_m: Floats, age_s: float, rng: np.random.Generator) -> Floats | None:
        return points_frd_m @ from_euler(0, *np.radians([self.pitch_deg, self.yaw_deg])).T


@dataclass
class BurstChunks(Fault):
    """A frame's chunks leave back to back."""

    is_paced = False


@dataclass
class LostChunks(Fault):
    share: float

    def chunks(self, chunks: list[Chunk], rng: np.random.Generator) -> list[Chunk]:
        return [chunk for chunk in chunks if rng.random() >= self.share]


@dataclass
class ReorderedChunks(Fault):
    def chunks(self, chunks: list[Chunk], rng: np.random.Generator) -> list[Chunk]:
        return [chunks[index] for index in rng.permutation(len(chunks))]


@dataclass
class EmptyChunks(Fault):
    """That share of frames is replaced by a chunk that announces no points."""

    share: float

    def chunks(self, chunks: list[Chunk], rng: np.random.Generator) -> list[Chunk]:
        return Chunk.split(np.empty((0, 3))) if rng.random() < self.share else chunks


@dataclass
class OversizedChunks(Fault):
    """That share of chunks claims 255 points, where the message has room for 20."""

    share: float

    def chunks(self, chunks: list[Chunk], rng: np.random.Generator) -> list[Chunk]:
        return [replace(c, count=255) if rng.random() < self.share else c for c in chunks]


@dataclass
class NonFinitePoints(Fault):
    share: float

    def frame(self, points_frd_m: Floats, age_s: float, rng: np.random.Generator) -> Floats | None:
        broken = rng.random((len(points_frd_m), 1)) < self.share
        return np.where(broken, rng.choice([np.nan, np.inf, -np.inf], broken.shape), points_frd_m)


@dataclass
class Scatter(Fault):
    """In place of each frame, 1 to 200 points in any direction, as from an all-round sensor. They
    are `near_m` away or more, and up to `ahead_m` farther still towards the nose."""

    near_m: float
    ahead_m: float = 0.0

    def frame(self, points_frd_m: Floats, age_s: float, rng: np.random.Generator) -> Floats | None:
        count = rng.integers(1, 201 if rng.random() < 0.5 else 9)  # among few, each one counts
        directions = rng.standard_normal((count, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        ranges_m = self.near_m * rng.uniform(1, 2) * rng.uniform(1, 1.5, (count, 1))
        return np.asarray(directions * (ranges_m + self.ahead_m * directions[:, :1].clip(min=0)))
