"""The model autopilot as one side of a rig."""

from collections.abc import Sequence
from contextlib import ExitStack

from cbfgate import _native
from cbfgate.base.arrays import Floats
from cbfgate.link.messages import Frame
from cbfgate.rigs.base import CONSOLE_LOG, Setup, Step
from cbfgate.rigs.model.autopilot import Autopilot
from cbfgate.rigs.model.endpoint import SYSTEM_ID, MavlinkEndpoint


class ModelController:
    system_id = SYSTEM_ID
    lost_steps = 0

    def __init__(self, setup: Setup, body: _native.RigidBody, cleanup: ExitStack) -> None:
        self._autopilot = Autopilot(setup, body)
        self._endpoint = MavlinkEndpoint(self._autopilot)
        self._log = cleanup.enter_context((setup.folder / CONSOLE_LOG).open("w", buffering=1))
        self._logged_status: object = None

    def has_booted(self) -> bool:
        return True

    def control(self, step: Step) -> Sequence[float]:
        autopilot = self._autopilot
        outputs = autopilot.step()
        self._endpoint.stream()
        status = (autopilot.mode, autopilot.armed, autopilot.controller.hung)
        if status != self._logged_status:
            self._logged_status = status
            hung = ", hung on an empty chunk, as the authors' filter does" if status[2] else ""
            arming = "armed" if autopilot.armed else "disarmed"
            print(f"{step.time_s:8.3f} s  {autopilot.mode.name}, {arming}{hung}", file=self._log)
        return outputs

    def exchange(self, frames: list[Frame]) -> list[Frame]:
        return self._endpoint.exchange(frames)

    def drift_gps(self, bias_ned_m_s: Floats) -> None:
        self._autopilot.controller.set_bias(bias_ned_m_s.tolist())

    def delay_gps(self, extra_s: float) -> None:
        self._autopilot.controller.set_gps_lag(extra_s)
