"""An incident as files that a team can commit: a scenario, its commands and its world."""

import itertools
import json
import math
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np
from lxml import etree

from cbfgate.base.arrays import Floats, norms
from cbfgate.base.errors import InputError
from cbfgate.base.files import write_atomically
from cbfgate.config._logged_topics import POINTS_TOPIC
from cbfgate.config.parameters import is_applied, is_of_a_filter
from cbfgate.config.settings import Settings
from cbfgate.gate._incident.log import FlightLog
from cbfgate.gate._incident.scene import Scene
from cbfgate.scenario._logged_pilot import COLUMNS, MODES
from cbfgate.world._sdf_writer import add, world_sdf
from cbfgate.world.frames import NED_FROM_ENU, attitude_at, to_euler
from cbfgate.world.scene import is_shipped

_ROW_S = 0.04
_SHORTEST_LEG_S = 0.2
_LEAST_GAP_S, _IN_VIEW_SHARE = 0.3, 0.8
_LEAST_LATENCY_S = 0.05
_OF_THE_AIRFRAME = re.compile(r"(MC|IMU|CA|MOT)_")


def name_for(log: Path) -> str:
    """Fit for a Python module and a function."""
    stem = re.sub(r"(?i)\.ulg.*", "", log.name)
    return re.sub(r"[^a-z0-9]+", "_", stem.lower()).strip("_") or "incident"


class Writer:
    def __init__(
        self,
        flight: FlightLog,
        scene: Scene,
        scenario: Path,
        settings: Settings,
        known: Mapping[str, float],
        unsteered_s: float,
    ) -> None:
        """`known` are the parameters of the autopilot that is to fly it, at their defaults. For
        `unsteered_s` before the incident, the pilot no longer steers towards the logged path."""
        self._flight, self.scene, self._unsteered_s = flight, scene, unsteered_s
        self._folder, self._name = scenario.parent, scenario.stem.removeprefix("test_")
        self.notes: list[str] = []  # what the scenario does not take from the log as it was
        last_s = min(scene.until_s, flight.last_s)
        self._times_s = np.arange(scene.from_s, max(last_s, scene.incident_s), _ROW_S)
        self._modes = flight.modes(self._times_s)
        if "" in self._modes:
            count = self._modes.index("")
            self._times_s, self._modes = self._times_s[:count], self._modes[:count]
            scene.until_s = float(self._times_s[-1])
            self.notes.append("it ends where the log goes into a mode that no filter guards")
        if scene.struck:
            self.notes.append("no point shows what was struck, so a plate of 1 m stands in for it")
        elif flight.ends_under_way and flight.impact_s is None:
            self.notes.append("the log ends under way; if that was a crash, pass --struck")
        if not unsteered_s and set(self._modes) & set(MODES):
            self.notes.append("the pilot steers towards the logged path right up to the incident")
        self._turn_deg = math.degrees(to_euler(scene.from_log.rotation)[2])
        self.texts = texts = {scenario: self._scenario(settings, known)}
        if set(self._modes) & set(MODES):
            texts[self._folder / f"{self._name}.csv"] = self._commands()
        if not self.scene.site:
            texts[self._folder / f"{self._name}.sdf"] = self._world()
        if len(self.scene.points_m):
            texts[self._folder / f"{self._name}.ply"] = self._cloud()

    def write(self, may_replace: bool) -> None:
        for path, text in self.texts.items():
            if not may_replace and path.exists() and path.read_bytes() != text.encode():
                raise InputError(f"{path} is there already; pass another --name, or --replace")
        self._folder.mkdir(parents=True, exist_ok=True)
        for path, text in self.texts.items():
            write_atomically(path, text)

    def _cloud(self) -> str:
        points_m = self.scene.points_m @ NED_FROM_ENU
        axes = "".join(f"property float {axis}\n" for axis in "xyz")
        header = f"ply\nformat ascii 1.0\nelement vertex {len(points_m)}\n{axes}end_header\n"
        return header + "".join(f"{x:.3f} {y:.3f} {z:.3f}\n" for x, y, z in points_m)

    def _world(self) -> str:
        root = etree.fromstring(world_sdf(self._name, self.scene.struck))
        if len(self.scene.points_m):
            model = add(root[0], "model", static="true")
            model.set("name", "logged_points")
            link = etree.SubElement(model, "link", name="link")
            for tag in ("collision", "visual"):
                geometry = add(etree.SubElement(link, tag, name=tag), "geometry")
                add(geometry, "mesh", uri=f"{self._name}.ply")
        etree.indent(root)
        return etree.tostring(root, encoding="unicode") + "\n"

    def _commands(self) -> str:
        flight, pose, times_s = self._flight, self.scene.from_log, self._times_s
        rows, modes = np.full((len(times_s), len(COLUMNS)), np.nan), np.array(self._modes)
        rows[:, :3] = pose.to_parent(flight.at("position_ned_m", times_s))
        rows[:, 3] = flight.headings_deg(times_s)
        if (is_offboard := modes == "offboard").any():
            asked = flight.setpoints(times_s[is_offboard] + _ROW_S / 2)
            vectors = asked[:, :9].reshape(-1, 3, 3)
            turned = np.nan_to_num(vectors) @ pose.rotation.T
            turned[:, 0] += pose.position_m
            asked[:, :9] = np.where(np.isnan(vectors), np.nan, turned).reshape(-1, 9)
            rows[is_offboard, 4:14] = asked
        if (by_stick := np.isin(modes, MODES[1:])).any():
            rows[by_stick, 14:] = flight.sticks(times_s[by_stick] + _ROW_S / 2)
        rows[:, [3, 13]] = (rows[:, [3, 13]] + self._turn_deg + 180) % 360 - 180
        lines = [",".join(("time_s", "mode", *COLUMNS))]
        for time_s, mode, row in zip(times_s - times_s[0], modes, rows.round(3) + 0.0, strict=True):
            cells = ("" if math.isnan(value) else f"{value:g}" for value in row)
            lines += [",".join((f"{time_s:.2f}", mode, *cells))] if mode in MODES else []
        return "\n".join(lines) + "\n"

    def _scenario(self, settings: Settings, known: Mapping[str, float]) -> str:
        flight, scene = self._flight, self.scene
        world = f"{self._name}.sdf"
        if scene.site:
            is_named = is_shipped(scene.site)
            world = str(scene.site) if is_named else os.path.relpath(scene.site, self._folder)
        place = "".join(f", {key}={value!r}" for key, value in scene.start.items() if value)
        parameters = self._parameters(settings, known)
        heading_deg = flight.headings_deg(self._times_s[:1])[0] + self._turn_deg
        body = [
            f"await drone.take_off(height={scene.height_m:.2f}, "
            f"heading={round(math.remainder(heading_deg, 360))})",
            *self._steps(parameters),
        ]
        names = [n for n in ("CameraLoss", "Latency", "LoggedPilot") if n in "".join(body)]
        about = (
            f"From {scene.from_s:.1f} s of the log {flight.path.name!a}. Its incident, at "
            f"{scene.incident_s:.1f} s, comes {scene.incident_s - scene.from_s:.1f} s in."
        )
        lines = [f"# {about}", *(f"# Note: {note}." for note in self.notes), ""]
        lines += ["from pathlib import Path", ""] if "LoggedPilot" in names else []
        lines += ["import pytest", ""]
        lines += [f"from cbfgate import {', '.join(names)}", ""] if names else []
        if "LoggedPilot" in names:
            lines.append(f'COMMANDS = Path(__file__).with_name("{self._name}.csv")')
        lines += ["PARAMETERS = {", *(f'    "{k}": {v:.7g},' for k, v in parameters.items()), "}"]
        lines += [
            "",
            "",
            f"@pytest.mark.world({json.dumps(world)}{place})",
            "@pytest.mark.params(PARAMETERS)",
        ]
        lines += ["@pytest.mark.free_flight", "@pytest.mark.any_mode"]
        lines += [f"async def test_{self._name}(drone):", *(f"    {line}" for line in body)]
        return "\n".join(lines) + "\n"

    def _parameters(self, settings: Settings, known: Mapping[str, float]) -> dict[str, float]:
        """The filter's, and those of the controllers that were not at their defaults."""
        log, found = self._flight.log, {}
        defaults = log.get_default_parameters(0) if log.has_default_parameters else known
        is_described = settings.aircraft or settings.vehicle != Settings().vehicle
        lacking, of_the_airframe = [], []
        changed = {name for _, name, _ in log.changed_parameters}
        for name, value in sorted(self._flight.parameters_at(self.scene.from_s).items()):
            is_usual = name not in changed and math.isclose(
                value, defaults.get(name, value), rel_tol=1e-6
            )
            if not (is_applied(name) and math.isfinite(value)) or (
                is_usual and not is_of_a_filter(name)
            ):
                continue
            if name not in known:
                lacking.append(name)
            elif _OF_THE_AIRFRAME.match(name) and not is_described:
                of_the_airframe.append(name)
            else:
                found[name] = value
        if lacking:
            self.notes.append(f"the autopilot that it was written for has no {', '.join(lacking)}")
        if of_the_airframe:
            self.notes.append(
                f"{', '.join(of_the_airframe)} left out, as the settings describe no aircraft"
            )
        return found

    def _steps(self, parameters: Mapping[str, float]) -> Iterator[str]:
        """The legs, each in one mode, with what else happened between them."""
        flight, scene = self._flight, self.scene
        if (latency_s := flight.seen.latency_s) > _LEAST_LATENCY_S:
            yield f"drone.inject(Latency({latency_s:.2f}))  # by which the logged points lag"
        happenings = [
            (stamp / 1e6, f"await drone.set_parameters({name}={value:.7g})")
            for stamp, name, value in flight.log.changed_parameters
            if name in parameters and scene.from_s < stamp / 1e6 < scene.until_s
        ]
        happenings = sorted([*happenings, *self._camera_losses()])
        changes_s = self._times_s[1:][np.array(self._modes[1:]) != self._modes[:-1]]
        edges_s = sorted({scene.from_s, *changes_s, *(s for s, _ in happenings), scene.until_s})
        has_a_pilot = False
        for from_s, until_s in itertools.pairwise(edges_s):
            yield from (line for time_s, line in happenings if time_s == from_s)
            if until_s - from_s < _SHORTEST_LEG_S:
                continue
            mode = self._modes[int(np.searchsorted(self._times_s, from_s, "right")) - 1]
            if mode in MODES and not has_a_pilot:
                steers_s = max(0.0, scene.incident_s - scene.from_s - self._unsteered_s)
                yield (
                    f"pilot = LoggedPilot(COMMANDS, from_s={from_s - scene.from_s:.2f}, "
                    f"steers_until_s={steers_s:.1f})"
                )
            if has_a_pilot := mode in MODES:
                yield f"await drone.fly(pilot, seconds={until_s - from_s:.2f})  # {mode} mode"
            else:
                yield self._by_px4(mode, from_s, until_s)

    def _by_px4(self, mode: str, from_s: float, until_s: float) -> str:
        if mode == "land":
            return "await drone.land()"
        times_s = np.arange(
            from_s + _SHORTEST_LEG_S / 2, min(until_s, self._times_s[-1] + _SHORTEST_LEG_S), 0.2
        )
        goals_m = self._flight.waypoints_m(times_s)
        goals_m = np.where(np.isnan(goals_m), self._flight.at("position_ned_m", times_s), goals_m)
        goals_m = self.scene.from_log.to_parent(goals_m) * (1, 1, -1)
        is_new = norms(np.diff(goals_m, axis=0, prepend=np.full((1, 3), 1e9))) > 0.3
        route = [tuple(goal) for goal in (goals_m[is_new].round(2) + 0.0).tolist()]
        seconds = f"{until_s - from_s:.2f}"
        if mode == "hold":
            return f"await drone.go_to{(*route[-1],)!r}"[:-1] + f", seconds={seconds})  # hold mode"
        if mode != "mission":
            self.notes.append(f"PX4's {mode} mode is flown as a mission through its waypoints")
        return f"await drone.fly_mission({route}, until=lambda now: now.time_s > {seconds})"

    def _camera_losses(self) -> Iterator[tuple[float, str]]:
        """Gaps in the points while a surface that they had shown lay ahead, within their spread."""
        flight, scene = self._flight, self.scene
        if not len(points_m := flight.seen.confirmed[1]):
            return
        arrived_s = flight.topics[POINTS_TOPIC]["time_s"]
        ends_s = np.append(arrived_s[1:], flight.aloft["time_s"][-1])
        seen_m = flight.seen.points_frd_m
        range_m, spread = norms(seen_m).max(), np.abs(seen_m[:, 1:] / norms(seen_m)[:, None]).max(0)
        for row in np.flatnonzero(ends_s - arrived_s > _LEAST_GAP_S):
            from_s = max(arrived_s[row], scene.from_s)
            until_s = min(ends_s[row], scene.until_s, flight.last_s)
            if until_s - from_s < _LEAST_GAP_S:
                continue
            times_s = np.linspace(from_s, until_s, 12)[1:-1]
            turns = attitude_at(times_s, flight.states["time_s"], flight.states["attitude_wxyz"])
            shown = [
                _shows((points_m - place_m) @ turn, range_m, spread)
                for place_m, turn in zip(flight.at("position_ned_m", times_s), turns, strict=True)
            ]
            if np.mean(shown) >= _IN_VIEW_SHARE:
                seconds = "" if row == len(arrived_s) - 1 else f"{until_s - from_s:.2f}"
                yield float(from_s), f"drone.inject(CameraLoss({seconds}))  # the log has no points"


def _shows(points_frd_m: Floats, range_m: float, spread: Floats) -> bool:
    """Whether a sensor whose points have that range and those sines aside would see any of them."""
    ranges_m = norms(points_frd_m)
    is_inside = (np.abs(points_frd_m[:, 1:]) < 0.8 * spread * ranges_m[:, None]).all(axis=1)
    return bool((is_inside & (points_frd_m[:, 0] > 0) & (ranges_m < 0.9 * range_m)).any())
