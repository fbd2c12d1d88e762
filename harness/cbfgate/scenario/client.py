"""MAVSDK, run against simulated time: connection, parameters, modes and setpoints."""

import asyncio
import atexit
import ctypes
import logging
import math
import struct
import time
from collections.abc import Awaitable, Callable, Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from functools import cache, cached_property
from typing import Any, TypeVar

import numpy as np
from mavsdk.asyncio import ComponentType, Configuration, Mavsdk, MavsdkConnectionError
from mavsdk.asyncio.plugins import action, manual_control, mission_raw, offboard, param
from mavsdk.logging import log_subscribe, log_unsubscribe
from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.errors import RigError
from cbfgate.flight._parts import Parts
from cbfgate.link._requests import is_repeat, is_request
from cbfgate.link.messages import Frame
from cbfgate.link.sockets import LOOPBACK
from cbfgate.scenario._script import ScriptLink
from cbfgate.scenario.pilots import Setpoint, Sticks
from cbfgate.scenario.stream import CommandStream

T = TypeVar("T")

REFUSALS = (
    action.ActionError,
    offboard.OffboardError,
    manual_control.ManualControlError,
    mission_raw.MissionRawError,
)
_REQUEST_WAIT_S = 20.0
_PARAMETER_TRIES = 3
_SCRIPT_TIMEOUT_S, _PATIENT_TIMEOUT_S = 2.0, 4.0  # MAVSDK's, for each of its four tries
_REPEAT_S = 0.099  # for a command that has not changed
_MUTABLE = (np.ndarray, list)
_MOTION = struct.Struct("<9f")
_TARGET = struct.Struct("<4x10f")  # position, velocity, acceleration, yaw


class Client:
    def __init__(self, session: Parts) -> None:
        self._parts = session
        self._last_content: list[Any] = []
        self._last_sent_s = -math.inf
        self._last_command: Setpoint | Sticks | None = None
        self._stream = CommandStream(session.station.system_id)
        self._is_connected = False
        self.script: ScriptLink | None = None
        self.holding_the_clock: Callable[[], AbstractContextManager[None]] = nullcontext

    async def connect(self, cleanup: ExitStack) -> None:
        parts = self._parts
        _route_mavsdk_log()
        sdk = Mavsdk(Configuration.create_with_component_type(ComponentType.GROUND_STATION))
        cleanup.callback(sdk.destroy)
        self._sdk = sdk
        _set_timeout(sdk, _PATIENT_TIMEOUT_S)
        try:
            await sdk.add_any_connection(f"udpin://{LOOPBACK}:{parts.station.relay.peer_port}")
        except MavsdkConnectionError as error:
            raise RigError(
                f"MAVSDK cannot open UDP port {parts.station.relay.peer_port}: {error}"
            ) from None

        assert parts.monitor.heartbeat
        parts.station.relay.send([parts.monitor.heartbeat])
        self.system = await self.request(sdk.first_autopilot(_REQUEST_WAIT_S), "discovery")
        if self.system is None or await self.system.get_system_id() != parts.station.system_id:
            raise RigError(
                f"MAVSDK did not find the autopilot with system id {parts.station.system_id}"
            )
        self._is_connected = True
        self.action = action.ActionAsync(self.system)
        self.offboard = offboard.OffboardAsync(self.system)
        self.manual_control = manual_control.ManualControlAsync(self.system)
        self._param = param.ParamAsync(self.system)

    @cached_property
    def missions(self) -> Any:
        return mission_raw.MissionRawAsync(self.system)

    async def request(self, call: Awaitable[T], what: str, needs_time: bool = False) -> T:
        """Awaits a MAVSDK call. Time passes only while the autopilot owes it an answer."""
        if self.script:
            return await self._request_in_company(call, self.script)
        with self.holding_the_clock():
            return await self._request_alone(call, what)

    async def _request_alone(self, call: Awaitable[T], what: str) -> T:
        parts = self._parts
        if self._is_connected:
            parts.station.bring_mavsdk_up_to_date()
        if self._last_command:  # MAVSDK enters no mode without one, and forgets by its own clock
            self._hand_to_mavsdk(self._last_command)
        task, last = asyncio.ensure_future(call), None
        has_news = asyncio.Event()
        task.add_done_callback(lambda _: has_news.set())
        loop = asyncio.get_running_loop()
        loop.add_reader(parts.station.relay.fileno(), has_news.set)
        try:
            deadline = time.monotonic() + _REQUEST_WAIT_S
            while not task.done():
                if time.monotonic() > deadline:
                    raise RigError(f"{what} got no answer within {_REQUEST_WAIT_S:.0f} s")
                await has_news.wait()  # at the latest, MAVSDK's next heartbeat ends this
                has_news.clear()
                for frame in filter(is_request, parts.station.relay.receive()):
                    if not (last and is_repeat(frame, last)):
                        parts.station.relay_request(last := frame)
                        deadline = time.monotonic() + _REQUEST_WAIT_S
            return task.result()
        finally:
            loop.remove_reader(parts.station.relay.fileno())
            task.cancel()

    def leave_to_scenario(self) -> None:
        """Opens MAVSDK to the scenario: from now on its own calls reach the autopilot too."""
        parts = self._parts
        self._forget_setpoint()
        parts.station.bring_mavsdk_up_to_date()
        self.script = ScriptLink(parts, self.system)
        parts.station.relay_everything, parts.station.to_script = True, self.script.deliver
        _set_timeout(self._sdk, _SCRIPT_TIMEOUT_S)

    def _forget_setpoint(self) -> None:
        """Stops MAVSDK repeating our last setpoint, which would alternate with the script's."""
        fresh = offboard.OffboardAsync(self.system)
        # In place, since a call may be bound to the wrapper. `fresh` takes the old one with it.
        self.offboard._plugin, fresh._plugin = fresh._plugin, self.offboard._plugin
        fresh.destroy()

    async def _request_in_company(self, call: Awaitable[T], script: ScriptLink) -> T:
        """Awaits a MAVSDK call while a script shares the link. The scenario's clock moves the world
        while the call waits for the autopilot."""
        script.listen()
        script.ignores_setpoints = True
        try:
            if self._last_command:
                self._hand_to_mavsdk(self._last_command)
            return await call
        finally:
            self._forget_setpoint()
            script.listen()
            script.ignores_setpoints = False

    async def differences(self, parameters: Mapping[str, float]) -> dict[str, float]:
        """The autopilot's values of those parameters that differ from the given ones."""
        found = {}
        for name, wanted in parameters.items():
            read = getattr(
                self._param, f"get_param_{'int' if isinstance(wanted, int) else 'float'}"
            )
            try:
                value = await self.request(read(name), f"reading {name}")
            except param.ParamError as error:
                raise RigError(f"could not read {name}: {error}") from None
            if not math.isclose(value, wanted, rel_tol=1e-6, abs_tol=1e-30):
                found[name] = value
        return found

    async def set_parameters(self, parameters: Mapping[str, float]) -> None:
        """Sets parameters on the autopilot, and reads each one back."""
        for name, wanted in parameters.items():
            kind = "int" if isinstance(wanted, int) else "float"
            read, write = (getattr(self._param, f"{verb}_param_{kind}") for verb in ("get", "set"))
            outcome = ""
            for _ in range(_PARAMETER_TRIES):
                try:
                    value = await self.request(read(name), f"reading {name}")
                    if math.isclose(value, wanted, rel_tol=1e-6, abs_tol=1e-30):
                        break
                    outcome = f"it reads {value:g}"
                    await self.request(write(name, wanted), f"setting {name}")
                except param.ParamError as error:
                    outcome = str(error)
            else:
                raise RigError(f"could not set {name} to {wanted:g}: {outcome}")

    async def send(self, command: Setpoint | Sticks) -> None:
        """Sends a command to the autopilot, but an unchanged one at no more than 10 Hz. A setpoint
        is in the autopilot's local frame."""
        parts = self._parts
        content = [type(command)] + [
            tuple(v) if isinstance(v, _MUTABLE) else v for v in vars(command).values()
        ]
        if content == self._last_content and parts.account.time_s < self._last_sent_s + _REPEAT_S:
            return
        self._last_content, self._last_sent_s = content, parts.account.time_s
        frame, self._last_command = self._stream.frame(command), command
        parts.station.send_command(frame)

    def _hand_to_mavsdk(self, command: Setpoint | Sticks) -> Callable[[Frame], bool]:
        """Gives MAVSDK the command, and returns a test for the frame that it will send. These calls
        never block, so they skip the thread that the async plugins would use."""
        send = self._send_sticks if isinstance(command, Sticks) else self._send_setpoint
        return send(command)

    def _send_sticks(self, sticks: Any) -> Callable[[Frame], bool]:
        axes = (sticks.forward, sticks.right, (sticks.up + 1) / 2, sticks.turn)
        self.manual_control._plugin.set_manual_control_input(*axes)
        return lambda frame: frame.message_id == mavlink.MAVLINK_MSG_ID_MANUAL_CONTROL

    def _send_setpoint(self, setpoint: Any) -> Callable[[Frame], bool]:
        parts = (setpoint.position_ned_m, setpoint.velocity_ned_m_s, setpoint.acceleration_ned_m_s2)
        # PX4 reads NaN as "leave this out", so one call serves every combination.
        place, speed, push = ((math.nan,) * 3 if part is None else part for part in parts)
        self.offboard._plugin.set_position_velocity_acceleration_ned(
            offboard.PositionNedYaw(*place, setpoint.heading_deg),
            offboard.VelocityNedYaw(*speed, setpoint.heading_deg),
            offboard.AccelerationNed(*push),
        )
        values = _MOTION.pack(*place, *speed, *push)
        yaw_rad = math.radians(setpoint.heading_deg)

        def is_this_one(frame: Frame) -> bool:  # and not MAVSDK's own repeat of the last
            if frame.message_id != mavlink.MAVLINK_MSG_ID_SET_POSITION_TARGET_LOCAL_NED:
                return False
            payload = frame.payload(_TARGET.size)
            sent_yaw_rad = _TARGET.unpack(payload)[-1]
            return payload[4:40] == values and math.isclose(
                sent_yaw_rad, yaw_rad, rel_tol=1e-6, abs_tol=1e-9
            )

        return is_this_one


def _set_timeout(sdk: Any, seconds: float) -> None:
    """Sets MAVSDK's timeout through its C library, since the Python package does not wrap that."""
    inner = sdk._mavsdk
    setter = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_double)
    with suppress(AttributeError):
        setter(("mavsdk_set_timeout_s", inner._lib))(inner._handle, seconds)


@cache  # once: a second subscription would free the callback that MAVSDK's threads are using
def _route_mavsdk_log() -> None:
    """Sends MAVSDK's log to the logger "mavsdk" at debug level, in place of the terminal."""

    def write(level: object, message: str, file: object, line: object) -> bool:
        logging.getLogger("mavsdk").debug("%s", message)
        return True

    log_subscribe(write)
    atexit.register(log_unsubscribe)
