"""The hardened filter's core in the emulator, with a stand-in for PX4 around it."""

import struct
from collections.abc import Mapping

import numpy as np

from cbfgate.board.elf import Elf
from cbfgate.board.figures import THREAD_DATA
from cbfgate.board.machine import Machine
from cbfgate.board.meter import Meter
from cbfgate.board.steps import ControlAnswer, ControlStep

_PARAMETERS = (
    *("ENABLED", "EPSILON", "KAPPA", "GAMMA", "ALPHA", "POLE0", "FOV_ALPHA", "FOV_SLACK"),
    *("LP_GAIN_IN", "LP_GAIN_OUT", "QP_GAIN_X", "QP_GAIN_Y", "QP_GAIN_Z", "CLAMP_XY", "CLAMP_Z"),
    *("FOV_DEG", "CAM_TIMEOUT", "MEM_TIME", "MOVE_PTS"),
    *("BRAKE", "SEEN_TIME", "RANGE", "BACK_SPEED", "CEILING"),
)
_INPUT_BYTES = 64 + 16 * 248


class EmulatedCore:
    def __init__(self, elf: Elf, processor: str) -> None:
        self.machine = Machine(elf)
        self.meter = Meter(self.machine, processor, [])
        self.callers = [THREAD_DATA, ("PX4 v1.15's work queue and position controller", 760)]
        self._input, self._output = (self.machine.store(bytes(n)) for n in (_INPUT_BYTES, 28))

    def start(self, parameters: Mapping[str, float], time_s: float) -> None:
        values = [parameters[f"CBF_{name}"] for name in _PARAMETERS]
        self._call("start", np.array(values, "<f4").tobytes())

    def step(self, step: ControlStep) -> ControlAnswer:
        state = (*step.position_ned_m, *step.velocity_ned_m_s, *step.attitude_wxyz)
        time_us, chunks = round(step.time_s * 1e6), step.chunks[-16:]
        packed = struct.pack("<Q13fi", time_us, *state, *step.nominal_ned_m_s2, len(chunks))
        for chunk in chunks:
            packed += struct.pack("<BxBxI", chunk["index"], chunk["count"], chunk["total"])
            packed += chunk["points_frd_m"].T.tobytes()
        self._call("control_step", packed)
        answer = np.frombuffer(self.machine.read(self._output, 28), "<f4")
        return ControlAnswer(float(answer[0]), answer[1:4], answer[4:], self.machine.blocks.copy())

    def heap_bytes(self) -> int:
        return 0  # an image with an allocator is refused before it is run

    def _call(self, function: str, packed: bytes) -> None:
        symbols = self.machine.elf.symbols
        self.machine.write(self._input, packed)
        self.machine.call(symbols[function], symbols["filter_storage"], self._input, self._output)
