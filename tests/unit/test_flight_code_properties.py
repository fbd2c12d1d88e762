"""The hardened filter as flight code: whatever comes, it answers sanely and obeys its pilot."""

import math
from dataclasses import dataclass

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cbfgate import _native
from cbfgate._native import Condition, Control
from cbfgate.filters.registry import HARDENED
from cbfgate.link.messages import Chunk

quickly = settings(derandomize=True, deadline=None, max_examples=40, database=None)
EMPTY = Chunk.split(np.empty((0, 3)))
STEP_S = 0.02


def vectors(most):
    return st.tuples(*[st.floats(-most, most, width=32)] * 3)


any_vector = st.tuples(*[st.floats(width=32)] * 3)
angles = st.floats(-math.pi, math.pi)


@st.composite
def chunks(draw):
    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    points = rng.normal(draw(vectors(3)), draw(st.sampled_from([0.01, 0.5, 3])), (20, 3))
    points[draw(st.integers(0, 19))] = draw(any_vector)
    byte = st.integers(0, 9) | st.integers(0, 255)
    total = st.sampled_from([0, 20, 100, 200]) | st.integers(0, 2**32 - 1)
    return Chunk(draw(byte), draw(byte), draw(st.just(20) | byte), draw(total), points)


stretches = st.fixed_dictionaries(
    {
        "steps": st.integers(1, 40),
        "step_s": st.sampled_from([0.0, 0.008, 0.008, 0.02, 0.3]),
        "chunks": st.lists(chunks(), max_size=3),
        "yaw": angles | st.just(math.nan),
        "pitch": st.floats(-1, 1),
        "velocity": vectors(6) | any_vector,
        "position": vectors(50) | any_vector,
        "nominal": vectors(20) | any_vector,
        "asked": vectors(5) | any_vector,
        "control": st.sampled_from(Control),
        "resets": st.tuples(*[st.integers(0, 2)] * 3),
        "landed": st.sampled_from([False, False, False, True]),
    }
)
streams = st.lists(stretches, max_size=8)


def attitude(yaw, pitch=0.0):
    (cy, sy), (cp, sp) = ((math.cos(a / 2), math.sin(a / 2)) for a in (yaw, pitch))
    return cy * cp, -sy * sp, cy * sp, sy * cp


class Vehicle:
    """A point mass whose controller chases the velocity that the pilot asks for."""

    def __init__(self, **parameters):
        self.filter, self.time_us = _native.SafetyFilter(), 0
        self.filter.configure(HARDENED.tuning | parameters)
        self.position, self.velocity, self.pitch = np.zeros(3), np.zeros(3), 0.0

    def suffer(self, stream):
        """Yields each stretch with each answer."""
        for s in stream:
            for _ in range(s["steps"]):
                self.time_us += round(s["step_s"] * 1e6)
                state = attitude(s["yaw"], s["pitch"]), s["velocity"], s["landed"], s["position"]
                self.filter.observe(self.time_us, *state, s["control"], s["asked"], s["resets"])
                for chunk in s["chunks"]:
                    self.filter.add(chunk.payload())
                yield s, np.array(self.filter.filter(s["nominal"]))

    def fly(self, asked, seconds, control=Control.sticks, frame=(), has_velocity=True, turn=0.0):
        """`turn` is by how much a reset has turned the estimate's frame. Returns the travel."""
        start, (cos, sin) = self.position.copy(), (math.cos(turn), math.sin(turn))
        turned = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]])
        for _ in range(round(seconds / STEP_S)):
            self.time_us += round(STEP_S * 1e6)
            told = turned @ self.velocity if has_velocity else (math.nan, math.nan, 0)
            state = attitude(turn, self.pitch), told, False, turned @ self.position
            resets = (int(turn != 0),) * 3
            self.filter.observe(self.time_us, *state, control, turned @ asked, resets)
            for chunk in frame(self.position) if callable(frame) else frame:
                self.filter.add(chunk.payload())
            self.nominal = 2 * (np.array(asked) - self.velocity)
            self.answer = turned.T @ self.filter.filter(turned @ self.nominal)
            self.velocity = self.velocity + self.answer * STEP_S
            self.position = self.position + self.velocity * STEP_S
        return self.position - start


def after(stream):
    vehicle = Vehicle()
    list(vehicle.suffer(stream))
    return vehicle


@quickly
@given(streams)
def test_the_answer_is_the_command_itself_or_finite_and_within_the_clamps(stream):
    for stretch, answer in Vehicle(CBF_LP_GAIN_OUT=1.0).suffer(stream):
        if not np.array_equal(answer, np.float32(stretch["nominal"]), equal_nan=True):
            cos, sin = math.cos(stretch["pitch"]), math.sin(stretch["pitch"])
            level = complex(*answer[:2]) * np.exp(-1j * stretch["yaw"])
            body = (
                cos * level.real - sin * answer[2],
                level.imag,
                sin * level.real + cos * answer[2],
            )
            assert np.abs(body).max() <= 3.001


@quickly
@given(streams, angles)
def test_with_no_velocity_estimate_the_sticks_act_within_two_seconds(stream, course):
    vehicle = after(stream)
    asked = 2 * math.cos(course), 2 * math.sin(course), 0
    vehicle.fly(asked, 2.1, frame=EMPTY, has_velocity=False)
    for _ in range(5):
        vehicle.fly(asked, 0.5, frame=EMPTY, has_velocity=False)
        assert vehicle.answer == pytest.approx(vehicle.nominal, abs=1e-5)
        assert vehicle.filter.condition == Condition.no_velocity


@settings(quickly, max_examples=15)
@given(streams, angles, st.sampled_from([Control.sticks, Control.setpoints, Control.homeward]))
def test_with_a_dead_camera_a_pilot_who_lets_go_may_creep_anywhere(stream, course, control):
    """Once what it remembers has run out."""
    vehicle, way = after(stream), np.array([math.cos(course), math.sin(course), 0])
    vehicle.fly((0, 0, 0), 32, control)
    assert 1.5 < vehicle.fly(2 * way, 5, control) @ way < 3
    assert vehicle.filter.condition == Condition.creeping
    vehicle.fly((0, 0, 0.7), 3, control)
    assert vehicle.velocity[2] > 0.6


@pytest.mark.parametrize("control", [Control.sticks, Control.mission])
def test_a_dead_camera_stops_a_pilot_who_presses_on(control):
    vehicle = Vehicle()
    vehicle.fly((2, 0, 0), 4, control, EMPTY)
    vehicle.fly((2, 0, 0), 3, control)
    assert abs(vehicle.fly((2, 0, 0), 10, control)[0]) < 0.3
    assert vehicle.filter.condition == Condition.blind


@pytest.mark.parametrize(
    ("control", "gets_there"), [(Control.homeward, True), (Control.mission, False)]
)
def test_return_alone_creeps_where_the_nose_does_not_point(control, gets_there):
    vehicle = Vehicle()
    assert vehicle.fly((-2, 0, 0), 7, control, EMPTY)[0] > -0.3
    assert (vehicle.fly((-2, 0, 0), 10, control, EMPTY)[0] < -3) == gets_there


@dataclass
class Post:
    """Seen only while it is well within the view."""

    place: np.ndarray

    def __call__(self, position):
        north, east, _ = offset = self.place - position
        return Chunk.split(offset[None]) if abs(east) < 0.45 * north < 2.2 else EMPTY


@quickly
@given(st.floats(0.05, 3) | st.floats(-3, -0.05), st.floats(1.2, 2.5))
def test_a_reset_of_the_heading_does_not_change_the_flight(turn, reset_s):
    post, ways = Post(np.array([4.0, 0.8, 0])), []
    for turned in (0.0, turn):
        vehicle = Vehicle()
        vehicle.fly((1.5, 0.3, 0), reset_s, frame=post)
        ways.append(vehicle.fly((1.5, 0.3, 0), 3, frame=post, turn=turned))
    assert ways[1] == pytest.approx(ways[0], abs=0.05)
