"""The model rig without MAVLink, and with fewer rays."""

import math
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from cbfgate.config.options import Options
from cbfgate.flight._account import Account
from cbfgate.flight._loop import Loop, Part
from cbfgate.flight.disturbances import Disturbance, Disturbances
from cbfgate.flight.plan import Plan, make_plan
from cbfgate.flight.recorder import header_of
from cbfgate.record import data as record
from cbfgate.record.data import Obstacle, Record
from cbfgate.rigs.base import Step
from cbfgate.rigs.model.autopilot import Autopilot
from cbfgate.rigs.registry import flight_parameters
from cbfgate.rigs.simulation import Simulation
from cbfgate.scenario.pilots import Curve, Situation, TakeOff
from cbfgate.search.case import HEIGHT_M, Case
from cbfgate.sensing.feed import Feed
from cbfgate.world.frames import heading_rad
from cbfgate.world.sensor import Lidar, Sensor

_MOST_RAYS = 10_000
_COMMAND_INTERVAL_S = 0.02
_FREE = (math.nan,) * 3


def sensor_of(options: Options) -> Sensor:
    return _base_plan(options).setup.vehicle.sensor


def _base_plan(options: Options) -> Plan:
    return _plan_without_params(options.model_copy(update={"params": {}}).model_dump_json())


@lru_cache(maxsize=4)
def _plan_without_params(options_json: str) -> Plan:
    plan = make_plan(Options.model_validate_json(options_json), "case", Path(), "empty")
    vehicle = plan.setup.vehicle
    coarse = replace(vehicle, sensor=_with_fewer_rays(vehicle.sensor))
    return replace(plan, setup=replace(plan.setup, vehicle=coarse))


def _with_fewer_rays(sensor: Sensor) -> Sensor:
    """The sensor with about 10,000 rays at most. The outermost rays stay where they are, since a
    search would find any sliver of view that was lost."""
    stride = math.ceil(math.sqrt(sensor.width * sensor.height / _MOST_RAYS))
    width, height = sensor.width // stride or 1, sensor.height // stride or 1
    if isinstance(sensor, Lidar):  # its rays run from edge to edge
        return replace(sensor, width=width, height=height)

    def widened_rad(fov_rad: float, before: int, after: int) -> float:
        scale = (1 - 1 / before) / (1 - 1 / after) if after > 1 else 1
        return 2 * math.atan(math.tan(fov_rad / 2) * scale)

    return replace(
        sensor,
        width=width,
        height=height,
        horizontal_fov_rad=widened_rad(sensor.horizontal_fov_rad, sensor.width, width),
        vertical_fov_rad=widened_rad(sensor.vertical_fov_rad, sensor.height, height),
    )


def fly_quickly(options: Options, case: Case) -> Record:
    """Flies the case without MAVLink. The record supports the `clearance` and `barrier` checks."""
    plan = _base_plan(options)
    floor, solids = plan.setup.world, case.solids()
    world = replace(floor, solids=(*floor.solids, *solids), visuals=(*floor.visuals, *solids))
    parameters = flight_parameters(options, {})
    plan = replace(plan, setup=replace(plan.setup, world=world, parameters=parameters))

    flight = _Bench(plan)
    account = flight.account
    climb = TakeOff(-HEIGHT_M, case.nose_off_deg)
    while not (flight.follow(climb, 0.0) or climb.has_arrived(flight.situation(0.0))):
        if account.time_s > TakeOff.LONGEST_S:
            break
    airborne_s, flight.is_flying = account.time_s, True
    for fault in case.faults():
        sink = flight.disturbances if isinstance(fault, Disturbance) else flight.feed
        sink.inject(fault, airborne_s)  # type: ignore[arg-type]
    pilot = case.pilot
    while account.time_s < airborne_s + case.seconds - 1e-6 and not flight.follow(
        pilot, airborne_s
    ):
        pass

    truth = np.array(account.truth_rows, dtype=float).reshape(-1).view(record.STATE)
    obstacles = [Obstacle(s, "solid" if s in solids else "floor") for s in world.solids]
    header = header_of(plan, airborne_s, account.events, [])
    debug = np.array(flight.debug_rows, dtype=record.DEBUG)
    unused = np.empty(0, record.CHUNK), np.empty(0, record.PICTURE)
    return Record(header, obstacles, truth, truth[:0], debug, *unused)


class _Bench(Part):
    """The model's controller in the built-in world, with the feed and disturbances wired to it."""

    def __init__(self, plan: Plan) -> None:
        setup, settings = plan.setup, plan.setup.settings
        self._simulation = Simulation(setup)
        autopilot = Autopilot(setup, self._simulation.body)
        self._controller = autopilot.controller
        self._controller.configure(autopilot.parameters | setup.parameters)
        self._outputs: list[float] = []
        self._heading_rad = 0.0
        self.feed = Feed(setup.vehicle.sensor, settings.camera, settings.feed, setup.seed)
        self.disturbances = Disturbances(setup.vehicle, setup.seed)
        self.account, self.is_flying = Account(), False
        self.debug_rows: list[tuple[object, ...]] = []
        self._loop = Loop(self.account, self._advance, [self])

    def situation(self, since_s: float) -> Situation:
        state = self._simulation.body.state
        heading_deg = math.degrees(heading_rad(state[6:]))
        time_s = self.account.time_s - since_s
        return Situation(time_s, np.array(state[:3]), np.array(state[3:6]), heading_deg, ())

    def follow(self, pilot: TakeOff | Curve, since_s: float) -> bool:
        """Flies one command of the pilot's. Returns whether something was hit."""
        setpoint = pilot(self.situation(since_s))
        assert setpoint.velocity_ned_m_s is not None
        if setpoint.heading_deg is not None:
            self._heading_rad = math.radians(setpoint.heading_deg)
        velocity = setpoint.velocity_ned_m_s
        self._controller.command(_FREE, velocity, _FREE, self._heading_rad, math.nan)
        self._loop.run_for(_COMMAND_INTERVAL_S)
        return self.account.crashed

    @property
    def due_s(self) -> float:
        return self.feed.idle_until_s if self.is_flying else math.inf

    def before_stretch(self) -> None:
        if self.disturbances.active:  # none that a case has depends on the acceleration
            force_n, bias_m_s = self.disturbances.total(self.account.time_s, np.zeros(3))
            self._simulation.body.outside_force_ned_n = force_n.tolist()
            self._controller.set_bias(bias_m_s.tolist())

    def after_step(self, step: Step) -> None:
        if not self.is_flying:
            return
        if step.picture:
            self.feed.take_frame(step.picture.ranges_m(), step.time_s)
        for chunk in self.feed.due(step.time_s):
            self._controller.receive(chunk.payload())
        if step.touching:
            self.account.crashed = True
            self.account.log("contact", step.touching)

    def after_stretch(self) -> None:
        time_s = self.account.time_s
        self.account.truth_rows.append((time_s, *self.account.state))
        if self.is_flying and (report := self._controller.take_report()):
            d = report.debug
            row = (time_s, 0.0, d.qp_fail, d.h, d.h1, d.h2, d.input_frd, d.output_frd, d.slack)
            self.debug_rows.append(row)

    def _advance(self, most: int, rows: list[tuple[float, ...]]) -> Step:
        """Takes up to `most` steps. It adds no rows: one per command is enough for a search."""
        simulation = self._simulation
        while True:
            step, most = simulation.step(self._outputs), most - 1
            self._outputs = self._controller.step(simulation.time_us, simulation.body, True)
            if most < 1 or step.picture or step.touching:
                return step
