"""The gate's settings, from cbfgate.toml or [tool.cbfgate] in pyproject.toml."""

import difflib
import math
import re
import sys
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, TypeVar

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
    model_validator,
)

from cbfgate.base.errors import InputError, suggestion
from cbfgate.base.files import read_text
from cbfgate.config._room import AIR_M, TRACKING_M
from cbfgate.config._sources import Source

if sys.version_info >= (3, 11):
    import tomllib
else:
    import tomli as tomllib

Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
NotPositive = Annotated[float, Field(le=0)]

PAPER_EPSILON_M = 0.7
_X500_CLEARANCE_M = 0.6
_CLEARANCE_STEPS_PER_M = 20
_LOGGED_MIN_H = -1.0


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class _Extended(Section):
    """A section that stores keys newer than format 1 only if used, so old data compares equal."""

    _later_keys: ClassVar[tuple[str, ...]] = ()

    @model_serializer(mode="wrap")
    def _without_unused_keys(self, write: SerializerFunctionWrapHandler) -> dict[str, Any]:
        fields = type(self).model_fields
        unused = [key for key in self._later_keys if getattr(self, key) == fields[key].default]
        return {key: value for key, value in write(self).items() if key not in unused}


class Limits(_Extended):
    """The limits by which the checks judge a flight. No firmware parameter moves them."""

    _later_keys = ("sized_clearance_m",)
    clearance_m: Positive = _X500_CLEARANCE_M
    sized_clearance_m: Positive = _X500_CLEARANCE_M  # what the aircraft's size asks for; no setting
    nu1_pole: Annotated[float, Field(lt=0)] = -2.5
    min_h: NotPositive = -0.4
    min_fov_h_m_s: NotPositive = -0.5
    spawn_grace_s: NotNegative = 1.0
    budget_s: Positive = 0.0025
    agreement_m_s: Positive = 0.1
    agreement_m_s2: Positive = 0.3
    max_gap_s: Positive = 0.1
    estimate_m_s: Positive = 0.15

    @property
    def extra_room_m(self) -> float:
        """How much more the aircraft needs than the x500, for which the scenarios are laid out."""
        return max(0.0, self.sized_clearance_m - _X500_CLEARANCE_M)

    def looser_than(self, other: "Limits") -> list[str]:
        """The names of the limits that let more through."""
        floors = ("clearance_m", "nu1_pole", "min_h", "min_fov_h_m_s")
        other = other._sized_to(self.sized_clearance_m)
        return [
            name
            for name, value in self
            if (value < getattr(other, name) if name in floors else value > getattr(other, name))
        ]

    def for_an_aircraft(self, reach_m: float) -> "Limits":
        """These limits for an aircraft that reaches `reach_m` from its centre. The clearance is 0.2
        m more, rounded up to 5 cm, so 0.37 m gives 0.6 m. A clearance that was set is kept."""
        steps = math.ceil((reach_m + AIR_M) * _CLEARANCE_STEPS_PER_M - 1e-6)
        return self._sized_to(steps / _CLEARANCE_STEPS_PER_M)

    def _sized_to(self, sized_m: float) -> "Limits":
        if sized_m == self.sized_clearance_m:
            return self
        follows = {} if "clearance_m" in self.model_fields_set else {"clearance_m": sized_m}
        return self.model_copy(update={"sized_clearance_m": sized_m, **follows})

    def _with_room_for(self, other: "Limits") -> "Limits":
        """These limits, with the clearance raised if `other` is for a larger aircraft."""
        if (sized_m := other.sized_clearance_m) <= self.sized_clearance_m:
            return self
        clearance_m = max(self.clearance_m, sized_m)
        return self.model_copy(update={"sized_clearance_m": sized_m, "clearance_m": clearance_m})

    def for_a_log(self) -> "Limits":
        """These limits for a real flight's log: unless it was set, `min_h` is lowered to -1. A real
        estimate has errors that no log lets us tell from the filter's own."""
        is_default = "min_h" not in self.model_fields_set
        return self.model_copy(update={"min_h": _LOGGED_MIN_H} if is_default else {})

    def strict(self) -> "Limits":
        """These limits with every allowance removed, for --strict."""
        clearance_m = max(self.clearance_m, round(self.sized_clearance_m + TRACKING_M, 6))
        changes = {"clearance_m": clearance_m, "min_h": 0.0, "min_fov_h_m_s": 0.0}
        return self.model_copy(update=changes | {"spawn_grace_s": 0.0})


class AircraftSettings(Section):
    """A multirotor with an X frame, in place of an SDF model. What is unset is scaled to it."""

    mass_kg: Annotated[float, Field(ge=0.02, le=150)]
    wheelbase_m: Annotated[float, Field(ge=0.05, le=4)]  # across the circle of the motors
    propeller_m: Annotated[float, Field(ge=0.02, le=2)]  # the diameter
    thrust_n: Positive  # of all rotors together, at full throttle
    rotors: Literal[4, 6, 8, 12] = 4
    coaxial: bool = False
    legs_m: Annotated[float, Field(ge=0.005, le=1)] | None = None  # from the centre to the ground
    inertia_kg_m2: tuple[Positive, Positive, Positive] | None = None
    motor_lag_s: Annotated[float, Field(ge=0.002, le=0.2)] | None = None

    @model_validator(mode="after")
    def _can_be_built(self) -> "AircraftSettings":
        if self.coaxial and self.rotors == 4:
            raise ValueError("rotors counts both of each pair, so a coaxial frame has 6 or more")
        if self.propeller_m > self.wheelbase_m:
            raise ValueError("propeller_m is more than wheelbase_m; both are in metres")
        if moments := self.inertia_kg_m2:
            radii = [math.sqrt(moment / self.mass_kg) / self.wheelbase_m for moment in moments]
            if 2 * max(moments) > sum(moments) or not 0.03 < min(radii) <= max(radii) < 1:
                raise ValueError("no body of this mass and size has that inertia_kg_m2")
        return self


_ViewAngle = Annotated[float, Field(ge=5, le=170)]


class CameraSettings(_Extended):
    """What SDF cannot say about the sensor, and overrides of what it does say."""

    _later_keys = ("model", "fov_deg", "range_m", "rate_hz")
    min_range_m: NotNegative = 0.2
    noise_m: NotNegative = 0.005
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.01
    sees_floor: bool = True
    resolution: (
        tuple[Annotated[int, Field(ge=1, le=4096)], Annotated[int, Field(ge=1, le=2160)]] | None
    ) = None
    mount_frd_m: tuple[float, float, float] | None = None
    model: Literal["", "flexx2", "flexx2_wide", "d455", "lidar"] = (
        ""  # in place of the vehicle's own sensors
    )
    fov_deg: tuple[_ViewAngle, _ViewAngle] | None = None  # across, and up and down
    range_m: Annotated[float, Field(gt=0, le=200)] | None = None
    rate_hz: Annotated[float, Field(ge=1, le=250)] | None = None


class FeedSettings(Section):
    """How points reach the autopilot. It must match the aircraft's own sender."""

    max_points: Annotated[int, Field(ge=1, le=5100)] = 100  # and no more than the filter holds
    chunk_interval_s: NotNegative = 0.012
    pad_empty_bins: bool = False
    send_empty_frames: bool | None = None  # unset: as the filter needs it
    send_on_ground: bool = False
    selector: str = "nearest"  # or "percentile", or your own as FILE.py:FUNCTION
    percentile: Annotated[float, Field(ge=0, le=100)] = 5.0


class SensorSettings(Section):
    """The sensors that PX4 estimates its state from."""

    noise: Literal["real", "quiet"] = "real"
    position: tuple[Source, ...] = ()  # unset: those that the aircraft's parameters choose
    vision_rate_hz: Annotated[float, Field(ge=10, le=125)] = 30.0
    vision_delay_s: Annotated[float, Field(ge=0.004, le=0.3)] | None = (
        None  # unset: as EKF2 is told
    )
    vision_drift_m: Annotated[float, Field(ge=0, le=10)] = 0.2
    rangefinder_m: Annotated[float, Field(ge=1, le=600)] = 50.0


class SenderSettings(Section):
    """A sender of the team's own, in place of the gate's."""

    program: Annotated[str | tuple[str, ...], Field(min_length=1)]  # FILE.py:CLASS, or a command
    files: tuple[str, ...] = ()  # that it reads, to which `verify` is bound as well
    budget_s: Positive | None = None  # of CPU time for a frame; unset: the time between two
    folder: str = "."  # in which it is started, from that of the settings


class LinkSettings(Section):
    """The serial line from the companion computer to the autopilot."""

    baud: Annotated[int, Field(ge=1200, le=12_000_000)] | None = None  # unset: no limit
    port: Annotated[str, Field(pattern=r"^[A-Za-z][A-Za-z0-9 ]*$")] = "TELEM2"


class WorldSettings(_Extended):
    """For a world of your own. The shipped ones always start at their origin."""

    _later_keys = ("scale", "up")
    scale: Positive = 1.0  # metres per unit, of a mesh or a point cloud by itself
    up: Literal["y", "z"] | None = None  # its upward axis. Unset: y for glTF, and else z
    start_m: Annotated[tuple[float, ...], Field(min_length=2, max_length=3)] = (0.0, 0.0)
    start_heading_deg: float = 0.0
    ignore_plugins: tuple[str, ...] = ()  # which you know to move nothing


class SubmodulePin(Section):
    commit: Annotated[str, Field(pattern=r"^\w\S*$")]
    url: str = ""  # unset: the one in .gitmodules

    @model_validator(mode="before")
    @classmethod
    def _from_a_commit_alone(cls, value: Any) -> Any:
        return {"commit": value} if isinstance(value, str) else value


class BuildSettings(Section):
    """Repairs that a fork needs for SITL. They are made to a copy of it."""

    patches: tuple[str, ...] = ()
    submodules: dict[str, SubmodulePin] = {}


class Settings(_Extended):
    _later_keys = ("aircraft", "link", "sender", "sensors", "params_file")
    vehicle: str = "x500_flexx2"
    aircraft: AircraftSettings | None = None  # in place of the vehicle
    filter: str = ""  # a name, or your own object as FILE.py:CLASS; unset: the firmware's own
    board: str = ""  # a PX4 target, for the board check
    params_file: str = ""  # the aircraft's parameters, where no --params is given
    limits: Limits = Limits()
    camera: CameraSettings = CameraSettings()
    feed: FeedSettings = FeedSettings()
    sender: SenderSettings | None = None
    sensors: SensorSettings = SensorSettings()
    link: LinkSettings = LinkSettings()
    world: WorldSettings = WorldSettings()
    params: dict[str, float] = {}
    build: BuildSettings = BuildSettings()

    def parameter_file(self, flag: Path | None) -> Path | None:
        """The aircraft's parameter file: that of --params, or else that of the settings."""
        return flag or (Path(self.params_file) if self.params_file else None)

    def vehicle_arguments(self) -> tuple[str, tuple[str, ...], dict[str, Any] | None, str]:
        """The arguments for `load_vehicle`."""
        aircraft = self.aircraft.model_dump() if self.aircraft else None
        return self.vehicle, self.world.ignore_plugins, aircraft, self.camera.model


SectionT = TypeVar("SectionT", bound=BaseModel)
_KNOWN_KEYS = [
    key
    for section in (*Section.__subclasses__(), *_Extended.__subclasses__())
    for key in section.model_fields
    if key != "sized_clearance_m"
]


def validated(section: type[SectionT], values: Any, source: object) -> SectionT:
    try:
        return section.model_validate(values)
    except ValidationError as error:
        # A misspelt key is also a missing one.
        problem = min(error.errors(), key=lambda each: each["type"] == "missing")
        key = ".".join(map(str, problem["loc"]))
        if isinstance(source, Path):
            source = _line_of(source, problem["loc"])
        if problem["type"] == "extra_forbidden":
            hint = suggestion(str(problem["loc"][-1]).lower(), _KNOWN_KEYS)
            raise InputError(f"{source}: there is no setting {key}.{hint}") from None
        cause = problem["msg"].removeprefix("Value error, ")
        raise InputError(f"{source}: {key}: {cause}") from None


def _line_of(path: Path, keys: tuple[int | str, ...]) -> str:
    """FILE:LINE of the innermost key, which is looked for below each outer one in turn."""
    text, offset = read_text(path), 0
    for key in keys:
        if found := re.compile(rf"^[^#\n]*\b{re.escape(str(key))}\b", re.I | re.M).search(
            text, offset
        ):
            offset = found.start()
    return f"{path}:{1 + text[:offset].count(chr(10))}"


def read_model(model: type[SectionT], path: Path, what: str) -> SectionT:
    """Reads a JSON file that cbfgate wrote. `what` names the kind of file in errors."""
    try:
        return model.model_validate_json(read_text(path))
    except ValidationError as error:
        problem = error.errors()[0]
        where = ".".join(map(str, problem["loc"]))
        raise InputError(f"{path} is not {what}: {where} {problem['msg']}") from None


def find_settings() -> Path | None:
    """The nearest settings file at or above the working folder, within its repository."""
    for folder in (Path.cwd(), *Path.cwd().parents):
        files = [*folder.glob("[cC][bB][fF][gG][aA][tT][eE].toml"), folder / "pyproject.toml"]
        found = [file for file in files if file.is_file() and _read(file)]
        if len(found) > 1:
            raise InputError(f"both {found[0]} and {found[1]} hold settings; keep one of them")
        if found:
            return found[0]
        if (folder / ".git").exists():
            break
    return None


def load_settings(path: Path | None = None, strict: bool = False) -> Settings:
    path = path or find_settings()
    settings = _read(path) if path else Settings()
    if settings is None:
        raise InputError(f"{path} has no [tool.cbfgate] table")
    return settings.model_copy(update={"limits": settings.limits.strict()} if strict else {})


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return dict(tomllib.loads(read_text(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None


def in_lower_case(table: Any, path: Path) -> Any:
    if not isinstance(table, dict):
        return table
    lowered = {key.lower(): in_lower_case(value, path) for key, value in table.items()}
    if len(lowered) < len(table):
        twice = max(lowered, key=[key.lower() for key in table].count)
        raise InputError(f"{_line_of(path, (twice,))}: {twice} is set twice")
    return lowered


def _our_table(document: dict[str, Any], path: Path) -> Any:
    """The document's table of settings, with [tool.cbfgate] in any spelling. A near miss of that
    name is refused, or its limits would vanish."""
    tools = [table for key, table in document.items() if key.lower() in ("tool", "tools")]
    found = []
    for key, table in (pair for tool in tools if isinstance(tool, dict) for pair in tool.items()):
        letters = re.sub(r"[-_ ]", "", key.lower())
        if letters == "cbfgate":
            found.append(table)
        elif difflib.get_close_matches(letters, ["cbfgate"], cutoff=0.8):
            raise InputError(f"{_line_of(path, (key,))}: write [tool.cbfgate], not [tool.{key}]")
    if len(found) > 1:
        raise InputError(f"{path}: [tool.cbfgate] is spelt in two ways")
    if path.name.lower() != "pyproject.toml":
        return found[0] if found and len(document) == 1 else document
    if bare := next((key for key in document if key.lower() == "cbfgate"), None):
        raise InputError(f"{path}: write [tool.cbfgate], not [{bare}]")
    return found[0] if found else None


def _read(path: Path) -> Settings | None:
    if (table := _our_table(read_toml(path), path)) is None:
        return None
    settings = validated(Settings, in_lower_case(table, path), path)
    if "sized_clearance_m" in settings.limits.model_fields_set:
        where = _line_of(path, ("sized_clearance_m",))
        raise InputError(f"{where}: sized_clearance_m is worked out; set clearance_m instead")
    if settings.aircraft and "vehicle" in settings.model_fields_set:
        where = _line_of(path, ("vehicle",))
        raise InputError(f"{where}: both vehicle and [aircraft] say what flies; keep one of them")

    if settings.sender and "feed" in settings.model_fields_set:
        where = _line_of(path, ("feed",))
        raise InputError(f"{where}: [feed] sets the gate's own sender, which [sender] replaces")

    def beside(name: str) -> str:
        found = path.parent / name
        return str(found.resolve()) if name and found.exists() else name

    build = BuildSettings(
        patches=tuple(str((path.parent / name).resolve()) for name in settings.build.patches),
        submodules={
            name: SubmodulePin(commit=pin.commit, url=beside(pin.url))
            for name, pin in settings.build.submodules.items()
        },
    )
    source, colon, function = settings.feed.selector.rpartition(":")
    feed = settings.feed.model_copy(update={"selector": beside(source) + colon + function})
    located = {"vehicle": beside(settings.vehicle), "build": build, "feed": feed}
    source, colon, kind = settings.filter.rpartition(":")
    located["filter"] = beside(source) + colon + kind
    if settings.params_file:
        located["params_file"] = str((path.parent / settings.params_file).resolve())
    if sender := settings.sender:
        located["sender"] = sender.model_copy(update={"folder": beside(sender.folder)})
    return settings.model_copy(update=located)
