"""Fixtures of the harness's own tests. Scenarios need none of them."""

import os
from pathlib import Path

import pytest

import support
from cbfgate.firmware.build import Build
from cbfgate.record import storage
from cbfgate.rigs.gazebo import install
from cbfgate.rigs.gazebo.install import missing_parts

_NAMES_FIRMWARE = ("CBFGATE_PX4", "CBFGATE_IMAGE", "PX4_DIR", "PX4_REPO", "PX4_REF")


@pytest.fixture(scope="session", autouse=True)
def outside():
    """Takes the user's choice of firmware out of the environment, and keeps it."""
    with pytest.MonkeyPatch.context() as patch:
        found = {name: os.environ.get(name) for name in _NAMES_FIRMWARE}
        for name in _NAMES_FIRMWARE:
            patch.delenv(name, raising=False)
        yield found


@pytest.fixture(scope="session")
def px4(outside):
    if not outside["CBFGATE_PX4"]:
        pytest.skip("needs a PX4 SITL build with the timing patch: set CBFGATE_PX4")
    return Build.at(Path(outside["CBFGATE_PX4"]))


@pytest.fixture(scope="session")
def simulator():
    if missing_parts():
        pytest.skip("needs Gazebo Harmonic: run `cbfgate toolchain gazebo`")
    return install.ensure()


@pytest.fixture(scope="session")
def gazebo(simulator, px4):
    return px4


@pytest.fixture(scope="session")
def safe_record(tmp_path_factory):
    """A stop in front of the wall. Tests must not change it in place."""
    folder = tmp_path_factory.mktemp("safe")
    support.fly(folder, support.into_the_wall)
    return storage.load(folder)
