"""The lock of the toolchain, and the hash of what is flown."""

import hashlib
import io
import json
import re
import tarfile
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import pytest

from cbfgate.base import assets
from cbfgate.base.errors import RigError
from cbfgate.config.settings import read_toml
from cbfgate.container import image
from cbfgate.firmware.toolchain import Toolchain

FOLDER = assets.PACKAGE / "firmware"


@pytest.mark.parametrize("name", ["compiler", "gazebo"])
def test_the_lock_is_of_todays_list_and_pins_every_file(name):
    wanted, lock = (read_toml(FOLDER / f"toolchain.{kind}")[name] for kind in ("toml", "lock"))
    assert lock["solved_for"] == wanted["conda"] + wanted["pip"], "run ci/lock_toolchain.py"
    assert len(lock["linux-64"]) > len(wanted["conda"])
    for line in lock["linux-64"]:
        assert re.fullmatch(r"(linux-64|noarch)/[^/ ]+ [0-9a-f]{64} \d+( python)?", line)
    assert all("--hash=sha256:" in line for line in lock["pip"])


@pytest.fixture(params=["folder", "server"])
def mirror(request, tmp_path):
    if request.param == "folder":
        yield (tmp_path / "mirror").as_uri()
        return
    with HTTPServer(
        ("127.0.0.1", 0), partial(SimpleHTTPRequestHandler, directory=tmp_path)
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/mirror"
        server.shutdown()


@pytest.mark.parametrize("is_as_locked", [True, False])
def test_a_locked_package_is_installed_only_with_its_hash(
    tmp_path, monkeypatch, mirror, is_as_locked
):
    (package := tmp_path / "mirror/noarch/tool-1.0-0.tar.bz2").parent.mkdir(parents=True)
    index = {"name": "tool", "version": "1.0", "build": "0", "build_number": 0}
    with tarfile.open(package, "w:bz2") as archive:
        for name, text in {
            "info/index.json": json.dumps(index),
            "info/files": "a",
            "a": "1",
        }.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(text)
            archive.addfile(entry, io.BytesIO(text.encode()))
    monkeypatch.setenv("CBFGATE_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("CBFGATE_CONDA_FORGE", mirror)
    sha256 = hashlib.sha256(package.read_bytes() if is_as_locked else b"another").hexdigest()
    line = f"noarch/{package.name} {sha256} {package.stat().st_size}"
    toolchain = Toolchain("a tool", [], [], locked=[line])
    if is_as_locked:
        assert (toolchain.ensure(print) / "a").read_text() == "1"
    else:
        with pytest.raises(RigError, match=r"(?s)cannot install a tool.*hash"):
            toolchain.ensure(print)
        assert not toolchain.is_installed


@pytest.mark.parametrize(
    ("name", "decides_flights", "decides_tools"),
    [
        ("tests/scenarios/found.json", True, False),
        ("tests/scenarios/pytest.ini", True, False),
        ("models/x500/model.config", True, False),
        ("harness/cbfgate/scenario/pilots.py", True, False),
        ("harness/cbfgate/sensing/faults.py", True, False),
        ("harness/cbfgate/config/parameters.py", True, False),
        ("harness/native/sensors.cpp", True, False),
        ("harness/cbfgate/rigs/gazebo/stepper.cpp", True, True),
        ("harness/cbfgate/report/html.py", False, False),
        ("harness/cbfgate/firmware/toolchain.lock", True, True),
    ],
)
def test_what_a_shipped_file_decides(tmp_path, monkeypatch, name, decides_flights, decides_tools):
    files, flights, tools = (
        assets.source_files(),
        assets.scenarios_sha256(),
        image.tools_recipe().tag(),
    )
    (edited := tmp_path / "edited").write_bytes(files[name].read_bytes() + b"\n")
    monkeypatch.setattr(assets, "source_files", lambda: files | {name: edited})
    assert (assets.scenarios_sha256() != flights) == decides_flights
    assert (image.tools_recipe().tag() != tools) == decides_tools
