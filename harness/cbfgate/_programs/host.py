"""Speaks the protocol for a Python class: python -m cbfgate._programs.host FILE.py:CLASS

The class thus runs in a process of its own, like a program in any other language.
"""

import gc
import os
import sys
from collections.abc import Iterator
from dataclasses import replace
from typing import IO, Any

import numpy as np

from cbfgate._programs import lines
from cbfgate._programs.data import DepthFrame, Reply, Tick
from cbfgate._programs.loading import names_in
from cbfgate.base.arrays import Floats


def _ticks(requests: IO[bytes]) -> Iterator[Tick]:
    now, sensors, stamped = Tick(), list[DepthFrame](), list[str]()

    def floats(*shape: int) -> Floats:
        return np.frombuffer(requests.read(4 * int(np.prod(shape))), "<f4").reshape(shape).copy()

    while text := requests.readline().decode():
        word, *words = text.split()
        if word == "parameter":
            now.parameters[words[0]] = float(words[1])
        elif word == "sensor":
            rays = floats(int(words[2]), int(words[1]), 3)
            sensors.append(DepthFrame(rays, rays, np.array(words[4:], float), float(words[3])))
        elif word == "depth":
            sensor = sensors[int(words[0])]
            now.frames.append(replace(sensor, depth_m=floats(*sensor.rays_frd.shape[:2])))
        elif word == "estimate":
            v = np.array(words, float)
            now.position_ned_m, now.velocity_ned_m_s, now.attitude_wxyz = v[:3], v[3:6], v[6:]
        elif word == "status":
            now.is_in_air, now.mode = words[0] == "1", words[1]
        elif word == "points":
            now.points_frd_m = floats(int(words[0]), 3).astype(float)
            stamped.append("points_s")
        elif word in ("command", "sticks"):
            now.command = lines.read_target(words) if word == "command" else None
            now.sticks = None if now.command else lines.numbers(words, 4)
            stamped.append("command_s")
        elif word == "wanted":
            now.wanted_frd_m_s2 = np.array(words[:3], float)
            now.wanted_yaw_rate_rad_s = float(words[3])
        elif word == "step":
            vars(now).update(dict.fromkeys(["time_s", *stamped], float(words[0])))
            yield replace(now)
            now.frames, stamped = [], []


def _answer(answer: Any) -> Iterator[bytes]:
    if isinstance(answer, Reply):
        if answer.target:
            yield lines.target_line("setpoint", answer.target)
        if answer.sticks is not None:
            yield lines.line("sticks", answer.sticks)
        corrected = () if answer.input_frd_m_s2 is None else answer.input_frd_m_s2
        yield lines.line("report", [answer.h, *corrected])
    elif isinstance(answer, list | tuple):
        yield from (lines.line(f"mavlink {float(s)!r} {bytes(data).hex()}") for s, data in answer)
    elif answer is not None:
        raise TypeError(f"step() returned a {type(answer).__name__}, and not a Reply or a list")
    yield lines.line(lines.DONE)


def main(spec: str) -> None:
    answers, mark = os.fdopen(os.dup(1), "wb"), f"{lines.ANSWER_MARK} ".encode()
    os.dup2(2, 1)  # what the class prints goes to its log
    where, _, name = spec.rpartition(":")
    program = names_in(where)[name]()
    gc.freeze()  # or a collection of all that was imported would be billed to one step
    for now in _ticks(sys.stdin.buffer):
        answers.write(b"".join(mark + line for line in _answer(program.step(now))))
        answers.flush()


if __name__ == "__main__":
    main(sys.argv[1])
