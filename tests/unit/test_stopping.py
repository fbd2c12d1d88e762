"""The stopping rule: its rows, the flights that it must survive, and the gate's check of it."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from cbfgate import Setpoint, _native, box
from cbfgate.barrier.stopping import StoppingRule
from cbfgate.checks.agreement import check_agreement
from cbfgate.checks.barrier import check_barrier
from cbfgate.checks.clearance import check_clearance
from cbfgate.conducting.runner import unflown_verdict
from cbfgate.config.options import Options
from cbfgate.config.settings import CameraSettings, Limits, Settings
from cbfgate.filters.registry import HARDENED
from cbfgate.link.messages import Chunk
from cbfgate.record import storage
from cbfgate.search.quick import fly_quickly
from support import fly

RULE = StoppingRule.from_parameters(HARDENED.tuning)
EMPTY = Chunk.split(np.empty((0, 3)))
WALL = box("wall", (7.1, 0, -20), (0.2, 30, 40))
CEILING = box("ceiling", (0, 0, -3.6), (30, 30, 0.2))


def unsmoothed(**parameters):
    filter_ = _native.SafetyFilter()
    filter_.configure(HARDENED.tuning | {"CBF_LP_GAIN_IN": 1, "CBF_LP_GAIN_OUT": 1} | parameters)
    return filter_


def step(filter_, number, chunks, velocity, nominal):
    filter_.observe(10_000 * (number + 1), (1, 0, 0, 0), velocity, False)
    for chunk in chunks:
        filter_.add(chunk.payload())
    return np.array(filter_.filter(nominal))


def test_the_answer_is_the_nearest_that_meets_every_row():
    optimize, rng, corrected = pytest.importorskip("scipy.optimize"), np.random.default_rng(0), 0
    for _ in range(40):
        points = rng.uniform((1.3, -2, -1), (4, 2, 1), (30, 3))
        velocity, nominal = rng.uniform((0, -0.9, -0.9), 1.2), rng.uniform((0, -3, -3), 3)
        filter_ = unsmoothed(CBF_FOV_DEG=0, CBF_MEM_TIME=0)
        answer = step(filter_, 0, Chunk.split(points), velocity, nominal)
        rows = RULE.for_seen(points, velocity)
        wanted = optimize.minimize(
            lambda a, nominal=nominal: ((a - nominal) ** 2).sum(),
            np.zeros(3),
            bounds=[(-3, 3)] * 3,
            constraints={"type": "ineq", "fun": rows.room_m_s2},
        )
        assert answer == pytest.approx(wanted.x, abs=0.02)
        assert filter_.debug.h == pytest.approx(RULE.h(points, velocity)[0], abs=0.002)
        corrected += np.linalg.norm(answer - nominal) > 0.3
    assert corrected > 10


@pytest.mark.parametrize("lost", [np.nan, np.inf])
def test_it_brakes_from_the_last_known_velocity_when_that_is_lost(lost):
    for brake_m_s2, north_m_s2 in ((2.4, -3), (0, 1)):
        filter_ = unsmoothed(CBF_BRAKE=brake_m_s2)
        for number in range(5):
            step(filter_, number, EMPTY, (1.5, 0, 0), (0, 0, 0))
        answer = step(filter_, 5, EMPTY, (lost, lost, 0), (1, 0, 0.3))
        assert answer == pytest.approx((north_m_s2, 0, 0.3), abs=0.01)


def h_after_frames(added, sightings, others=100, **parameters):
    """At rest 3 m from a wall. The last frames have the points `added` too."""
    wall = np.column_stack([np.full(others, 3.0), np.linspace(-1, 1, others), np.zeros(others)])
    frames = [np.vstack([wall[: len(added)], wall])] * 2 + [np.vstack([added, wall])] * sightings
    filter_ = unsmoothed(**parameters)
    for number, chunk in enumerate(chunk for frame in frames for chunk in Chunk.split(frame)):
        step(filter_, number, [chunk], (0, 0, 0), (0, 0, 0))
    return filter_.debug.h


def test_a_lone_near_point_counts_only_at_its_third_sighting():
    lone = [(0.5, 0, 0)]
    assert [h_after_frames(lone, sightings) < 0 for sightings in (1, 2, 3)] == [False, False, True]
    assert h_after_frames(lone, 1, CBF_WITNESSES=0) < 0
    assert h_after_frames(lone, 2, CBF_WITNESSES=1) < 0


def test_near_points_count_at_once_in_a_group_in_a_small_frame_or_if_many():
    assert h_after_frames([(0.5, 0, down) for down in (-0.05, 0, 0.05)], 1) < 0
    assert h_after_frames([(0.5, 0, 0)], 1, others=10) < 0
    scattered = [(0.4, east, down) for east in (-0.2, 0.2) for down in (-0.2, 0.2)]
    assert h_after_frames(scattered, 1) < 0


@dataclass
class Legs:
    """Each is seconds, a velocity and a heading. A quick flight takes it for a case."""

    scene: list
    legs: list
    nose_off_deg = 0.0

    @property
    def seconds(self):
        return sum(leg[0] for leg in self.legs)

    def solids(self):
        return self.scene

    def faults(self):
        return []

    def pilot(self, now):
        ends_s = np.cumsum([leg[0] for leg in self.legs])
        _, velocity, heading_deg = self.legs[np.searchsorted(ends_s[:-1], now.time_s)]
        return Setpoint(None, velocity, None, heading_deg)

    def fly(self, **parameters):
        return fly_quickly(Options(filter="hardened", params=parameters), self)


# Each with the parameter that saves it.
DANGERS = {
    "a climb along a wall": ("CBF_BRAKE", [WALL], [(11, (0.9, 0, -1.5), 0)]),
    "a climb under a ceiling that has left the view": (
        "CBF_CEILING",
        [WALL, CEILING],
        [(5, (2, 0, 0), 0), (3, (0, 0, -1), 0)],
    ),
    "a descent onto a roof that has left the view": (
        "CBF_MEM_TIME",
        [box("shed", (12, 0, -0.5), (16, 16, 1))],
        [(5, (2, 0, 0), 0), (3, (0, 0, 1), 0)],
    ),
    "a slant towards a post that the camera never faces": (
        "CBF_SEEN_TIME",
        [box("post", (1.9, 1.2, -3), (0.1, 0.1, 6))],
        [(5, (1, 0.45, 0), 0)],
    ),
}


@pytest.mark.parametrize("danger", DANGERS)
def test_it_keeps_clear_and_zero_switches_that_off(danger):
    parameter, *flight = DANGERS[danger]
    verdicts = [
        check_clearance(Legs(*flight).fly(**off), Limits()).verdict for off in ({}, {parameter: 0})
    ]
    assert verdicts == ["pass", "fail"]


def test_it_flies_no_faster_than_it_can_stop_within_the_range():
    dash = Legs([], [(8, (6, 0, 0), 0)])
    speeds = [dash.fly(CBF_RANGE=m).truth["velocity_ned_m_s"][-1, 0] for m in (3.0, 5.0, 0.0)]
    assert speeds[0] < 2.7 < speeds[1] < 3.9 < 4.5 < speeds[2]


def test_a_larger_margin_can_still_set_off():
    record = Legs([], [(6, (1.5, 0, 0), 0)]).fly(CBF_EPSILON=1.3)
    assert record.truth["position_ned_m"][-1, 0] > 6


@pytest.fixture(scope="module")
def stop_at_the_wall(tmp_path_factory):
    async def scenario(drone):
        await drone.take_off(height=2.0)
        await drone.fly(lambda _: Setpoint(None, (2, 0, 0), None, 0), 7)

    folder = tmp_path_factory.mktemp("stop")
    fly(folder, scenario, options=Options(filter="hardened"))
    return storage.load(folder)


@pytest.mark.parametrize(
    ("claimed", "miss"),
    [
        ({}, None),
        ({"CBF_KAPPA": 40.0}, "shortfall"),  # a greater stand-off, and the same h
        ({"CBF_BRAKE": 1.2}, "shortfall"),
        ({"CBF_EPSILON": 0.8}, "recomputed h"),
        ({"CBF_FOV_DEG": 35.0}, "h1 and h2"),
        ({"CBF_CLAMP_XY": 1.0}, "clamp"),
    ],
)
def test_the_gate_finds_a_filter_that_flies_another_rule(stop_at_the_wall, claimed, miss):
    header = stop_at_the_wall.header
    header = header.model_copy(update={"parameters": header.parameters | claimed})
    result = check_agreement(replace(stop_at_the_wall, header=header), Limits())
    missed = [measure.label for measure in result.measures if measure.verdict != "pass"]
    assert any(miss in label for label in missed) if miss else not missed


@pytest.mark.parametrize(("mode", "has_floor"), [("offboard", True), ("land", False)])
def test_the_floor_does_not_bind_while_px4_lands(stop_at_the_wall, mode, has_floor):
    header = stop_at_the_wall.header.model_copy(update={"modes": [(0.0, mode)]})
    scene = HARDENED.inputs(replace(stop_at_the_wall, header=header))
    down_m = scene.binding_m(stop_at_the_wall.debug["time_s"][-1:], 0)[..., 2]
    assert ((down_m < 0).any(), (down_m > 0).any()) == (True, has_floor)


def test_only_a_lone_point_that_breaks_the_rule_need_not_bind(stop_at_the_wall):
    def nearest_binding_m(count):
        chunks = stop_at_the_wall.chunks.copy()
        chunks["points_frd_m"][-2, :count] = [(0.4, 0.01 * n, 0) for n in range(count)]
        scene = HARDENED.inputs(replace(stop_at_the_wall, chunks=chunks))
        return np.nanmin(np.linalg.norm(scene.binding_m(chunks["time_s"][-1:], 0), axis=-1))

    assert nearest_binding_m(1) > 0.8
    assert nearest_binding_m(5) < 0.5


def test_the_room_to_stop_is_judged_by_the_truth():
    """Both flights keep their distance, but one was too fast to have stopped as it claims."""
    record = Legs([WALL], [(7, (3, 0, 0), 0)]).fly()
    rooms = []
    for brake_m_s2 in (2.4, 0.8):
        parameters = record.header.parameters | {"CBF_BRAKE": brake_m_s2}
        claimed = replace(
            record, header=record.header.model_copy(update={"parameters": parameters})
        )
        measures = {m.id: m for m in check_barrier(claimed, Limits()).measures}
        assert "barrier: reported h1, h2" not in measures
        rooms.append(measures["barrier: room to stop"])
    assert [room.verdict for room in rooms] == ["pass", "fail"]
    north_m, speed = (
        record.truth["position_ned_m"][:, 0],
        record.truth["velocity_ned_m_s"][:, 0].clip(0),
    )
    assert rooms[0].value == pytest.approx(
        (7 - north_m - 0.3 * speed - speed**2 / 4.8).min(), abs=0.01
    )


def test_a_run_names_a_sender_and_a_camera_that_do_not_suit_it():
    def warnings(filter_name="hardened", **camera):
        settings = Settings(camera=CameraSettings(**camera))
        return " ".join(unflown_verdict(Options(filter=filter_name, settings=settings)).warnings)

    assert "empty frame" in warnings()
    assert "CBF_RANGE" not in warnings()
    assert "Set CBF_RANGE=3" in warnings(range_m=3)
    assert "Set it to 20 or less" in warnings(fov_deg=(40, 30))
    assert not warnings("fork", range_m=3)
