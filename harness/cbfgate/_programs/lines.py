"""The lines of the protocol: a word, and then its values."""

from collections.abc import Iterable, Sequence
from typing import Literal

from cbfgate._programs.data import Target

ANSWER_MARK, DONE = ">", "done"
_FRAMES: dict[str, Literal["local", "body"]] = {"local": "local", "body": "body"}


def line(words: str, values: Iterable[float] = ()) -> bytes:
    """One line of the protocol, with each number written so that it reads back exactly."""
    return " ".join([words, *(repr(float(value)) for value in values)]).encode() + b"\n"


def numbers(words: Sequence[str], *counts: int) -> list[float]:
    """The words as numbers. Raises ValueError unless there are as many as one of `counts`."""
    if len(words) not in counts:
        raise ValueError(f"it needs {' or '.join(map(str, counts))} numbers")
    return list(map(float, words))


def target_line(word: str, target: Target) -> bytes:
    motion = *target.position_m, *target.velocity_m_s, *target.acceleration_m_s2
    return line(f"{word} {target.frame}", [*motion, target.yaw_rad, target.yaw_rate_rad_s])


def read_target(words: Sequence[str]) -> Target:
    if not words or words[0] not in _FRAMES:
        raise ValueError("its frame is local or body")
    v = numbers(words[1:], 11)
    return Target(_FRAMES[words[0]], v[:3], v[3:6], v[6:9], v[9], v[10])
