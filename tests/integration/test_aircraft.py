"""`verify --aircraft`, against a stand-in on a lossy link and against PX4 SITL."""

import socket
import struct
import threading
from contextlib import ExitStack, contextmanager, suppress

import pytest
from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.errors import InputError, RigError
from cbfgate.base.ulog_file import open_log
from cbfgate.config.options import Options
from cbfgate.config.parameters import PAPER_TUNING
from cbfgate.firmware.source import describe_tree
from cbfgate.flight.plan import make_plan
from cbfgate.gate.runner import Selection
from cbfgate.gate.verify import verify_run
from cbfgate.link import aircraft
from cbfgate.link.messages import Codec, split_frames
from cbfgate.link.sockets import LOOPBACK, free_udp_port
from cbfgate.rigs.pairs import Px4Rig
from checkout import make_checkout
from support import store_run

CLEARED = PAPER_TUNING | {"MPC_XY_VEL_MAX": 2.0, "BAT1_N_CELLS": 4}
READING_ONLY = {"PING", "COMMAND_LONG", "PARAM_REQUEST_LIST", "PARAM_REQUEST_READ"}


@contextmanager
def serving(answer):
    """Gives the address of a UDP server. `answer` is asked for frames, again and again."""
    stop = threading.Event()

    def serve():
        peer = None
        while not stop.is_set():
            data = b""
            with suppress(TimeoutError):
                data, peer = link.recvfrom(2048)
            for frame in answer(list(split_frames(data))):
                if peer:
                    link.sendto(frame.data, peer)

    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.bind((LOOPBACK, 0))
        link.settimeout(0.002)
        (thread := threading.Thread(target=serve)).start()
        try:
            yield f"udpout://{LOOPBACK}:{link.getsockname()[1]}"
        finally:
            stop.set()
            thread.join()


def stand_in(commit, parameters, heard):
    codec = Codec(1, 1)

    def value(index):
        name, number = list(parameters.items())[index]
        kind = 6 if isinstance(number, int) else 9
        number = struct.unpack("<f", struct.pack("<i", number))[0] if kind == 6 else number
        fields = name.encode(), number, kind, len(parameters), index
        return mavlink.MAVLink_param_value_message(*fields)

    def answers(message):
        heard.add(kind := message.get_type())
        if kind == "PING":
            yield mavlink.MAVLink_heartbeat_message(2, mavlink.MAV_AUTOPILOT_PX4, 0, 0, 3, 3)
        elif kind == "COMMAND_LONG" and message.command == mavlink.MAV_CMD_REQUEST_MESSAGE:
            version = list(bytes.fromhex(commit[:16])[::-1])
            yield mavlink.MAVLink_autopilot_version_message(*[0] * 5, *[version] * 3, 0, 0, 0)
        elif kind == "PARAM_REQUEST_LIST":  # every other one is lost
            yield from map(value, range(1, len(parameters), 2))
        elif kind == "PARAM_REQUEST_READ":
            yield value(message.param_index)

    return lambda frames: [codec.pack(a) for f in frames for a in answers(codec.decode(f))]


@pytest.mark.parametrize(
    ("commit", "changes", "reason"),
    [
        (None, {}, ""),
        ("ab" * 20, {}, "runs commit ababababab"),
        (None, {"CBF_ENABLED": 0}, "CBF_ENABLED was flown at 1, and the aircraft has 0"),
        (None, {"MPC_XY_VEL_MAX": 12.0}, "MPC_XY_VEL_MAX lets the aircraft leave"),
    ],
)
def test_an_aircraft_is_held_against_the_run(safe_record, tmp_path, commit, changes, reason):
    tree, heard = make_checkout(tmp_path / "px4"), set()
    source = describe_tree(tree, "fork")
    flown = {"firmware": source, "scope": Selection().scope(), "rig": "px4"}
    run = store_run(tmp_path / "results", safe_record, **flown)
    with serving(stand_in(commit or source["commit"], CLEARED | changes, heard)) as url:
        found = "\n".join(verify_run(run, tree, url=url).objections)
    assert (bool(found), reason in found) == (bool(reason), True), found
    assert heard == READING_ONLY


def test_a_bad_address_and_silence_are_named(monkeypatch):
    monkeypatch.setattr(aircraft, "HEARTBEAT_WAIT_S", 0.1)
    with pytest.raises(InputError, match="udpin://"):
        aircraft.read_aircraft("drone")
    with pytest.raises(RigError, match="no PX4 autopilot"):
        aircraft.read_aircraft(f"udpin://{LOOPBACK}:{free_udp_port()}")


def test_px4_tells_its_commit_and_parameters(px4, tmp_path):
    options = Options(rig="px4", px4=px4.folder, filter=px4.filter, params={"CBF_KAPPA": 61})
    with ExitStack() as cleanup:
        rig = Px4Rig(make_plan(options, "flight", tmp_path, "empty").setup, cleanup)

        def relay(frames):
            for _ in range(5):
                rig.step()
            return rig.exchange(frames)

        with serving(relay) as url:
            found = aircraft.read_aircraft(url)
    assert open_log(tmp_path / "flight.ulg", [])[0].msg_info_dict["ver_sw"][:10] == found.commit
    assert (found.parameters["CBF_KAPPA"], found.parameters["CBF_ENABLED"]) == (61, 1)
    assert len(found.parameters) > 500
