"""PX4's position controller, started from the ELF on that ELF's own NuttX, uORB and parameters.

It is spoken to as on the aircraft: points by MAVLink, and the rest by topics and parameters. So
nothing here knows the filter's members or setters. The clock, drivers and scheduler are left out.
"""

import math
import struct
from collections.abc import Mapping
from typing import Any

import numpy as np

from cbfgate.base.arrays import Table
from cbfgate.base.errors import InputError, RigError
from cbfgate.board.elf import Elf
from cbfgate.board.machine import Crash
from cbfgate.board.nuttx import NuttX, OutOfHeap, function_of
from cbfgate.board.receiver import Receiver
from cbfgate.board.steps import ControlAnswer, ControlStep
from cbfgate.world.frames import heading_rad

_QUEUE_LOOP = (r"_ZN3px4L?15WorkQueueRunnerEPv", "_ZN3px49WorkQueue3RunEv")
_CHUNKS = "tof_obstacles_chunk"  # the firmware's own to publish
_TOPICS = (
    *("cbf_debug", "trajectory_setpoint", "vehicle_attitude", "vehicle_control_mode"),
    *("vehicle_land_detected", "vehicle_local_position"),
)
_UNSET = (math.nan,) * 3
_PARAM_TYPE_INT32, _PARAM_INVALID = 1, 0xFFFF
_STEP_S, _CHUNK_PAUSE_US = 0.008, 12_000
_COPY = r"_ZN4uORB7Manager13orb_data_copy.*"


class PositionController:
    def __init__(self, elf: Elf, processor: str) -> None:
        function_of(elf, "mc_pos_control_main")
        self._layouts = _layouts(elf)
        self._nuttx = nuttx = NuttX(elf, processor, elf.find(r"_ZNK?15CBFSafetyFilter.*"))
        self.machine, self.meter, self._call = nuttx.machine, nuttx.meter, nuttx.call
        self.heap_size_bytes = nuttx.heap_size_bytes
        self.queue, self.queue_stack_bytes = "", 0
        self.unknown_parameters: set[str] = set()
        self._buffer = nuttx.buffer
        self.receiver = Receiver(nuttx) if elf.find("mavlink_main") else None
        self._handles: dict[str, int] = {}
        self._module = self.heap_before_module_bytes = 0
        self._chunks_read = self.machine.store(bytes(4))  # as uORB's generation
        self._shortage: OutOfHeap | None = None
        try:
            nuttx.boot()
            self._call("uorb_start")
            self._call("param_init")
        except Crash as crash:
            raise RigError(f"in the emulator, NuttX or PX4's start-up {crash}") from None
        except OutOfHeap as shortage:
            self._shortage = shortage  # the firmware's fault, so it is for a trial to find
        self.callers = self._callers()
        self._booted = self.machine.snapshot()

    def start(self, parameters: Mapping[str, float], time_s: float) -> None:
        self.machine.restore(self._booted)
        self.machine.write(self._chunks_read, bytes(4))
        if self._shortage:
            raise self._shortage
        self._set_clock(0)
        for name, value in parameters.items():
            self._set_parameter(name, value)
        if self.receiver:
            self.receiver.start()
        self._set_clock(time_s - 3 * _STEP_S)
        self.heap_before_module_bytes = self.heap_bytes()
        self._call("mc_pos_control_main", *self._nuttx.command_line("", "start"))
        self._note_work_item()
        self._handles = {topic: self._advertise(topic) for topic in _TOPICS}
        # Armed and in the air in a manual mode, the controller skips its take-off.
        self._publish("vehicle_land_detected")
        self._publish("cbf_debug")  # which has no buffer until then
        self._publish("vehicle_control_mode", flag_armed=True)
        self._run(ControlStep(time_s - 2 * _STEP_S, _UNSET, _UNSET, (1, 0, 0, 0), _UNSET))
        modes = ("multicopter_position_control", "control_acceleration", "control_attitude")
        flags = {f"flag_{mode}_enabled": True for mode in modes}
        self._publish("vehicle_control_mode", flag_armed=True, **flags)

    def step(self, step: ControlStep) -> ControlAnswer:
        self._run(step)
        blocks = self.machine.blocks.copy()
        self.machine.write(self._buffer, bytes(4))  # the generation that was last read
        self._call(_COPY, self._handles["cbf_debug"], self._buffer + 8, self._buffer, 0)
        debug = self._copied("cbf_debug")
        return ControlAnswer(float(debug["h"]), debug["input"], debug["output"], blocks)

    def passed_on(self, chunks: Table) -> Table | None:
        """Sends the chunks, and returns the newest message that the receiver has published since
        the last call, if any."""
        self._nuttx.time_us += _CHUNK_PAUSE_US
        self._send(chunks)
        handle, message = self._advertise(_CHUNKS), None  # which gives us the receiver's own topic
        while self._call(_COPY, handle, self._buffer + 8, self._chunks_read, 1) & 1:
            message = self._copied(_CHUNKS)
        return message

    def heap_bytes(self) -> int:
        return self._nuttx.used_heap_bytes()

    def clock_hz(self) -> float:
        return self._nuttx.clock_hz()

    def _note_work_item(self) -> None:
        """Finds the controller's object and work queue, in the arguments of its start-up."""
        machine, find = self.machine, self.machine.elf.find
        items = machine.arguments_of(find(r"_ZN3px48WorkItemC\dEPKcRKNS_11wq_config_tE"))
        asked = machine.arguments_of(find("_ZN3px421WorkQueueFindOrCreate.*"))
        if not items or not asked:
            raise RigError("mc_pos_control does not start on a work queue in the emulator")
        self._module = items[0][0]
        name, self.queue_stack_bytes = struct.unpack("<IH", machine.read(asked[0][0], 6))
        self.queue = machine.read(name, 64).partition(b"\0")[0].decode(errors="replace")
        self.callers = self._callers()

    def _callers(self) -> list[tuple[str, int]]:
        elf = self.machine.elf
        loop = [function for pattern in _QUEUE_LOOP for function in elf.find(pattern)]
        frames = [(elf.function_at(f)[2], self.meter.frame_bytes(f)) for f in loop]
        return [*self._nuttx.thread_frames(self.queue_stack_bytes), *frames]

    def _send(self, chunks: Table) -> None:
        now_us = self._nuttx.time_us
        if self.receiver:
            self.receiver.receive(chunks)
        self._nuttx.time_us = now_us  # the controller does not wait when the receiver does

    def _run(self, step: ControlStep) -> None:
        self._set_clock(step.time_s)
        self._send(step.chunks)
        self._publish("vehicle_attitude", q=step.attitude_wxyz)
        state = (*step.position_ned_m, *step.velocity_ned_m_s)
        self._publish(
            "vehicle_local_position",
            **dict(zip(("x", "y", "z", "vx", "vy", "vz"), state, strict=True)),
            **dict.fromkeys(("xy_valid", "z_valid", "v_xy_valid", "v_z_valid"), True),
            heading=heading_rad(step.attitude_wxyz),
        )
        # With an acceleration alone, the PID adds nothing, and the filter is given just that.
        unset = {"position": _UNSET, "velocity": _UNSET, "yaw": math.nan, "yawspeed": math.nan}
        self._publish("trajectory_setpoint", acceleration=step.nominal_ned_m_s2, **unset)
        self._call(r"_ZThn\d+_N26MulticopterPositionControl3RunEv", self._module)

    def _set_clock(self, time_s: float) -> None:
        self._nuttx.time_us = round(time_s * 1e6)

    def _set_parameter(self, name: str, value: float) -> None:
        handle = self._call("param_find", self._nuttx.text(name)) & 0xFFFF
        if handle == _PARAM_INVALID:
            self.unknown_parameters.add(name)
            return
        is_integer = self._call("param_type", handle) == _PARAM_TYPE_INT32
        packed = struct.pack("<i", int(value)) if is_integer else struct.pack("<f", value)
        self.machine.write(self._buffer, packed)
        self._call("param_set_no_notification", handle, self._buffer)

    def _publish(self, topic: str, **fields: Any) -> None:
        message = np.zeros((), self._layouts[topic])
        now_us = self._nuttx.time_us
        for name, value in (fields | {"timestamp": now_us, "timestamp_sample": now_us}).items():
            if name in (message.dtype.names or ()):
                message[name] = value
        self.machine.write(self._buffer, message.tobytes())
        publish = "_ZN4uORB7Manager11orb_publish.*"
        self._call(publish, self._meta(topic), self._handles[topic], self._buffer)

    def _meta(self, topic: str) -> int:
        return self.machine.elf.symbols[f"__orb_{topic}"]

    def _advertise(self, topic: str) -> int:
        # Up to v1.14, the third argument is the length of the queue.
        return self._call("orb_advertise(_queue)?", self._meta(topic), 0, 1)

    def _copied(self, topic: str) -> Table:
        layout = self._layouts[topic]
        message: Table = np.frombuffer(
            self.machine.read(self._buffer + 8, layout.itemsize), layout
        )[0]
        return message


def _layouts(elf: Elf) -> dict[str, np.dtype[Any]]:
    if "__orb_cbf_debug" not in elf.symbols or not elf.holds(b"CBF_ENABLED\0"):
        raise InputError(f"{elf.path} is not PX4 with the CBF safety filter")
    topics = (_CHUNKS, *_TOPICS)
    found = elf.structs("/mc_pos_control/", {f"{topic}_s" for topic in topics})
    if missing := [topic for topic in topics if f"{topic}_s" not in found]:
        raise InputError(
            f"{elf.path} has no debug data on {missing[0]} in mc_pos_control; name the ELF as "
            "PX4's build leaves it"
        )
    return {topic: found[f"{topic}_s"] for topic in topics}
