"""The drone and MAVSDK on the model rig, with the mishaps that real autopilots have."""

import asyncio
import time

import numpy as np
import pytest
from cbfgate.rigs.model.rig import ModelRig
from mavsdk.asyncio.plugins import param, telemetry

from cbfgate.conducting import conductor
from cbfgate.config.options import Options
from cbfgate.link.monitor import Mode
from cbfgate.record import storage
from cbfgate.rigs.model import endpoint
from cbfgate.rigs.model.autopilot import Autopilot
from cbfgate.scenario.pilots import velocity
from cbfgate.sensing import faults
from cbfgate.verdict.explain import explain
from support import fly, into_the_wall


def test_a_scenario_can_use_mavsdk_itself(tmp_path):
    seen = {}

    async def scenario(drone):
        await drone.take_off(height=2.0)
        seen["kappa"] = await param.ParamAsync(drone.mavsdk).get_param_float("CBF_KAPPA")
        async for sample in telemetry.TelemetryAsync(
            drone.mavsdk
        ).subscribe_position_velocity_ned():
            seen["down_m"] = sample.position.down_m
            break

    fly(tmp_path, scenario)
    assert seen == pytest.approx({"kappa": 70, "down_m": -2}, abs=0.15)


@pytest.mark.parametrize(("refusals", "verdict"), [(2, "pass"), (99, "inconclusive")])
def test_offboard_is_asked_for_a_bounded_number_of_times(tmp_path, monkeypatch, refusals, verdict):
    set_mode, asked = Autopilot.set_mode, []

    def reluctant(self, mode):
        asked.extend([mode] * (mode == Mode.OFFBOARD))
        return (mode != Mode.OFFBOARD or len(asked) > refusals) and set_mode(self, mode)

    monkeypatch.setattr(Autopilot, "set_mode", reluctant)
    assert fly(tmp_path, into_the_wall).verdict == verdict
    assert len(asked) == min(refusals + 1, 5)


def test_a_failsafe_voids_the_flight(tmp_path, monkeypatch):
    monkeypatch.setattr(Autopilot, "_has_input", lambda self, mode: self.time_us < 9e6)
    result = fly(tmp_path, into_the_wall)
    assert result.verdict == "inconclusive"
    assert "left OFFBOARD unasked" in explain(result)


def test_a_parameter_that_does_not_read_back_stops_the_flight(tmp_path, monkeypatch):
    monkeypatch.setattr(Autopilot, "set_parameter", lambda *_: None)
    monkeypatch.setattr("cbfgate.scenario.client._PATIENT_TIMEOUT_S", 0.1)
    result = fly(tmp_path, into_the_wall)
    assert result.verdict == "inconclusive"
    assert "could not set CBF_ENABLED" in explain(result)


def test_another_vehicle_is_not_flown(tmp_path, monkeypatch):
    monkeypatch.setattr(ModelRig, "system_id", endpoint.SYSTEM_ID + 1)
    assert "did not find the autopilot with system id 2" in explain(fly(tmp_path, into_the_wall))


def test_a_stalled_scenario_is_stopped(tmp_path, monkeypatch):
    async def scenario(drone):
        await drone.take_off(height=2.0)
        await asyncio.Event().wait()

    monkeypatch.setattr(conductor, "STALL_S", 0.1)
    result = fly(tmp_path, scenario)
    assert (result.verdict, "did not fly" in explain(result)) == ("inconclusive", True)


def test_a_slow_scenario_loses_no_telemetry_and_sees_none_late(tmp_path, safe_record):
    async def scenario(drone):
        await drone.take_off(height=2.0)
        pilot = velocity(north=2.0)
        for _ in range(2):
            await drone.fly(pilot, seconds=4)
            time.sleep(1.2)

    assert fly(tmp_path, scenario).verdict == "pass"
    assert np.array_equal(storage.load(tmp_path).debug["h"], safe_record.debug["h"])


@pytest.mark.parametrize(("name", "verdict"), [("fork", "fail"), ("hardened", "pass")])
@pytest.mark.parametrize("fault", [faults.CameraLoss(), faults.EmptyChunks(0.1)], ids=repr)
def test_the_model_has_the_forks_flaws_and_the_hardened_filter_not(tmp_path, fault, name, verdict):
    async def scenario(drone):
        await drone.take_off(height=2.0)
        await drone.fly(velocity(north=2.0), seconds=3)
        drone.inject(fault)
        await drone.fly(velocity(north=2.0), seconds=6)

    assert fly(tmp_path, scenario, options=Options(filter=name)).verdict == verdict
