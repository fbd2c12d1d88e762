"""A failure names its cause. Each record is a healthy flight, told of other inputs than it had."""

from dataclasses import replace

import numpy as np
import pytest

from cbfgate import judge, velocity
from cbfgate.flight._sensing import Sensing
from cbfgate.record import storage
from cbfgate.record.data import COMMAND
from cbfgate.verdict.explain import explain
from support import fly, spoiled


def causes_of(record):
    result = judge(record)
    assert result.verdict == "fail"
    assert all(cause in explain(result) for cause in result.causes)
    return "\n".join(result.causes)


@pytest.mark.parametrize("name", ["CBF_KAPPA", "CBF_EPSILON", "CBF_ALPHA", "CBF_POLE0"])
def test_a_parameter_that_was_not_taken_up(safe_record, name):
    header = safe_record.header
    held = header.parameters[name]
    told = header.model_copy(update={"parameters": header.parameters | {name: held / 2}})
    assert f"as if {name} were about {held:g}," in causes_of(replace(safe_record, header=told))


def test_stale_points(safe_record):
    early = spoiled(safe_record, "chunks", "time_s", lambda times_s: times_s - 0.2)
    assert "stale points: the filter acts as if it got its points about 0.2 s late" in causes_of(
        early
    )


def test_chunks_that_the_firmware_drops(tmp_path, monkeypatch):
    send = Sensing._send

    def only_the_first_two(self, chunk, frames):
        send(self, chunk, frames if chunk.index < 2 else [])

    async def scenario(drone):
        await drone.take_off(height=2.0)
        await drone.fly(velocity(north=2.0), seconds=6)

    monkeypatch.setattr(Sensing, "_send", only_the_first_two)
    fly(tmp_path, scenario)
    assert "never got the chunks numbered above 1" in causes_of(storage.load(tmp_path))


def test_no_chunk_arrives(safe_record):
    idle = replace(safe_record, debug=np.zeros_like(safe_record.debug))
    idle.debug["time_s"] = safe_record.debug["time_s"]
    assert "lost before they reach the filter" in causes_of(idle)


def test_a_report_that_is_not_what_was_flown(safe_record):
    debug, commands = safe_record.debug, np.zeros(len(safe_record.debug), COMMAND)
    commands["time_s"], commands["down_ned"] = debug["time_s"], (0, 0, 1)
    turn = safe_record.ned_from_body(debug["time_s"])
    commands["acceleration_ned_m_s2"] = np.einsum("nij,nj->ni", turn, debug["input_frd_m_s2"])
    assert causes_of(replace(safe_record, commands=commands)) == (
        "CBF_DEBUG disagrees with what was flown: the controller passed on another acceleration, "
        "which is the filter's input"
    )


def test_no_cause_is_made_up(safe_record):
    noise = np.random.default_rng(0).normal(0, 2, len(safe_record.debug))
    assert causes_of(spoiled(safe_record, "debug", "h", lambda h: h + noise)) == ""


def test_a_guess_that_fits_only_a_few_seconds_is_no_cause(safe_record):
    """The points came late for a while, and the rest of the flight says that they did not."""
    start_s = safe_record.airborne_s

    def early_at_first(times_s):
        return np.where(times_s < start_s + 3, times_s - 0.2, times_s)

    record = spoiled(safe_record, "chunks", "time_s", early_at_first)
    record = spoiled(record, "debug", "h", lambda h: h + (record.debug["time_s"] > start_s + 5))
    assert causes_of(record) == ""


def test_a_report_that_gives_its_output_as_its_input_fails(safe_record):
    output = safe_record.debug["output_frd_m_s2"]
    result = judge(spoiled(safe_record, "debug", "input_frd_m_s2", lambda _: output))
    assert result.checks["agreement"].verdict == "fail"
    assert "same in every call" in explain(result)
