from collections.abc import Mapping, Sequence
from enum import Enum
from typing import Any, TypeAlias, TypeVar

from cbfgate.base.arrays import Floats, Table, Vector

_Triple: TypeAlias = tuple[float, float, float]
_Frame = TypeVar("_Frame", bound=tuple[int, bytes])

def composite_barrier(
    points: Sequence[Vector], velocity: Vector, parameters: Mapping[str, float], /
) -> tuple[float, float, _Triple]: ...
def class_k(h: float, alpha: float, /) -> float: ...
def solve_closed_form(nominal: Vector, normal: Vector, bound: float, /) -> _Triple: ...
def solve_qp(
    nominal: Vector,
    weight: Vector,
    normals: Sequence[Vector],
    bounds: Vector,
    slack_cost: float,
    limit: Vector,
    /,
) -> tuple[str, _Triple, tuple[float, float]]: ...

class Debug:
    qp_fail: bool
    h: float
    h1: float
    h2: float
    input_frd: _Triple
    output_frd: _Triple
    slack: tuple[float, float]

class Control(Enum):
    setpoints = 0
    sticks = 1
    mission = 2
    homeward = 3

class Condition(Enum):
    guarding = 0
    held_by_obstacle = 1
    held_by_unseen = 2
    overpowered = 3
    blind = 4
    creeping = 5
    mistuned = 6
    no_velocity = 7
    backing_home = 8

class SafetyFilter:
    debug: Debug
    condition: Condition
    def configure(self, parameters: Mapping[str, float], /) -> None: ...
    def observe(
        self,
        time_us: int,
        attitude: Vector,
        velocity: Vector,
        landed: bool,
        position: Vector = ...,
        /,
        control: Control = ...,
        asked_ned: Vector = ...,
        resets: Sequence[int] = ...,  # the counters of heading, position and velocity
        is_landing: bool = ...,
    ) -> None: ...
    def add(self, payload: bytes, /) -> None: ...
    def filter(self, nominal_ned: Vector, /) -> _Triple: ...

class Rotor:
    axis_frd: Vector
    def __init__(
        self,
        position_frd_m: Vector,
        spin: float,
        thrust_n_per_rad2_s2: float,
        torque_ratio_m: float,
        drag_n_per_rad_m: float,
        lag_up_s: float,
        lag_down_s: float,
        idle_rad_s: float = ...,
        max_rad_s: float = ...,
        /,
    ) -> None: ...

class RigidBody:
    state: tuple[float, ...]  # position NED, velocity NED, attitude (w, x, y, z)
    rate_frd_rad_s: _Triple
    specific_force_frd_m_s2: _Triple
    outside_force_ned_n: Vector
    wind_ned_m_s: Vector
    rest_down_m: float
    on_floor: bool
    def __init__(
        self, mass_kg: float, inertia: Vector, rotors: Sequence[Rotor], start_ned_m: Vector, /
    ) -> None: ...
    def step(self, rotor_commands_rad_s: Sequence[float], dt_s: float, /) -> None: ...
    def speeds_for(self, outputs: Sequence[float], /) -> list[float]: ...
    def fly(self, outputs: Sequence[float], dt_s: float, /) -> tuple[float, ...]: ...
    def follow(self, state: Sequence[float], rate_ned_rad_s: Vector, dt_s: float, /) -> None: ...

class FilterReport:
    time_us: int
    duration_us: int
    debug: Debug

class Controller:
    hung: bool
    estimate: tuple[float, ...]  # laid out as RigidBody.state
    def __init__(self, rotors: Sequence[Rotor], hardened: bool, /) -> None: ...
    def configure(self, parameters: Mapping[str, float], /) -> None: ...
    def command(
        self, position: Vector, velocity: Vector, acceleration: Vector, yaw: float, rate: float, /
    ) -> None: ...
    def set_sticks(self, forward_right_up: Vector, /) -> None: ...
    def set_bias(self, bias_ned_m_s: Vector, /) -> None: ...
    def set_gps_lag(self, lag_s: float, /) -> None: ...
    def receive(self, payload: bytes, /) -> None: ...
    def step(self, time_us: int, body: RigidBody, armed: bool, /) -> list[float]: ...
    def take_report(self) -> FilterReport | None: ...

class Shape(Enum):
    box = 0
    cylinder = 1
    sphere = 2

def cast_rays(
    shape: Shape,
    half_size: Vector,
    solid_from_sensor: Sequence[Vector],
    origin: Vector,
    rays: Floats,
    ranges: Floats,
    /,
) -> None: ...

class Triangles:
    def __init__(self, vertices: Floats, faces: Any, /) -> None: ...
    def cast(
        self,
        mesh_from_sensor: Sequence[Vector],
        eye: Vector,
        rays: Floats,
        columns: int,
        most_m: float,
        backs_too: bool,
        ranges: Floats,
        /,
    ) -> None: ...

class Primitive:
    def __init__(
        self, shape: Shape, half_size: Vector, position: Vector, rotation: Sequence[Vector], /
    ) -> None: ...

def nearest_primitives(
    solids: list[Primitive],
    points: Floats,
    indices: Table,
    distances: Floats,
    away: Floats,
    /,
) -> None: ...

class Camera:
    def __init__(
        self, rays: Floats, mount: Vector, rotation: Sequence[Vector], max_range_m: float, /
    ) -> None: ...
    def look(self, state: Vector, solids: list[Primitive], ranges: Floats, /) -> None: ...

def nearest_in_cells(
    ranges: Floats,
    errors: Floats,
    rows: list[int],
    columns: list[int],
    nearest: Floats,
    pixels: Table,
    /,
) -> None: ...
def _keep_freed_memory() -> None:
    """Or each frame's arrays are handed back to the kernel, and faulted in anew."""

def _return_freed_memory() -> None:
    """Hands the heap's free pages back to the kernel."""

def _flattened(rows: list[Any], /) -> bytes:
    """The numbers in nested tuples and lists, as doubles."""

def pack_frame(
    message_id: int, crc_extra: int, sequence: int, system: int, component: int, payload: bytes, /
) -> bytes: ...
def _sifted(frames: list[_Frame], stores: dict[int, bytearray], size: int, /) -> list[_Frame]:
    """The frames with other ids. Of the rest, `size` bytes of payload go to their id's store."""

def _payload(frame: bytes, size: int, /) -> bytes: ...
def receive_frames(socket: int, peer_port: int, wait_s: float, /) -> list[tuple[int, bytes]]: ...

class Link:
    def __init__(self, socket: int, peer_port: int, /) -> None: ...
    def catch_up(self, time_us: int, step_us: int, /) -> None: ...
    def collect(self, ping: int, wait_s: float, /) -> list[tuple[int, bytes]]: ...

HOME: _Triple

class Gps:
    delay_s: float
    is_steady: bool
    def drift(self, bias_ned_m_s: Vector, step_s: float, /) -> None: ...
    def set_down_error(self, error_m: float, /) -> None: ...
    def due(self, time_us: int, state: Vector, /) -> bytes: ...

class Noise:
    force_m_s2: float
    rate_rad_s: float
    pressure_hpa: float
    shake_m_s2: Sequence[float]
    shake_rad_s: Sequence[float]
    field_gauss: Sequence[float]
    position_m: Sequence[float]
    velocity_m_s: Sequence[float]
    level_error_cm: int
    vertical_error_cm: int

class Sensors:
    gps: Gps
    def __init__(self, seed: int, noise: Noise = ...) -> None: ...
    def readings(self, time_us: int, body: RigidBody, /) -> bytes: ...

class Lockstep:
    answered_us: int
    outputs: list[float]
    closed: bool
    def __init__(self, socket: int, motors: int, /) -> None: ...
    def step(
        self,
        sensors: Sensors,
        body: RigidBody,
        link: Link,
        time_us: int,
        step_us: int,
        wait_s: float,
        /,
    ) -> list[float] | None: ...

SCHEDULER_VARIABLE: str
SIMULATOR_PORT: int
TELEMETRY_PORT: int

class Turns:
    time_us: int
    answered_us: int
    outputs: list[float]
    has_booted: bool
    closed: bool
    def __init__(self, socket: int, motors: int, journal: int, /) -> None: ...
    def step(self, sensors: Sensors, body: RigidBody, time_us: int, /) -> list[float] | None: ...
    def _fly(
        self,
        sensors: Sensors,
        body: RigidBody,
        outputs: Sequence[float],
        time_us: int,
        uptime_us: int,
        step_us: int,
        most: int,
        centre_ned_m: Sequence[float],
        room_m: float,
        rows: list[tuple[float, ...]],
        /,
    ) -> tuple[int, bool]:
        """The number of steps taken, and whether PX4 answered the last."""
    def begin_from(self, journal: int, /) -> bool: ...
    def finish(self) -> bool: ...
    def flush_journal(self) -> None: ...
    def exchange(self, frames: bytes, /) -> list[tuple[int, bytes]]: ...
