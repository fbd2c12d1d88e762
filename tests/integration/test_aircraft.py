"""`verify --aircraft`, against a stand-in on a lossy link and against PX4 SITL."""

import os
import pty
import select
import socket
import struct
import threading
import tty
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from types import SimpleNamespace

import pytest
from pymavlink.dialects.v20 import common as mavlink

from cbfgate.base.errors import InputError, RigError
from cbfgate.base.ulog_file import open_log
from cbfgate.config.options import Options
from cbfgate.firmware.source import describe_tree
from cbfgate.flashing.verify import verify_run
from cbfgate.flight.plan import make_plan
from cbfgate.link import aircraft
from cbfgate.link.messages import Codec, split_frames
from cbfgate.link.sockets import LOOPBACK, free_udp_port
from cbfgate.rigs.pairs import Px4Rig
from checkout import make_checkout
from flown import HELD, built_for, judged_board, store_flown

CLEARED = HELD | {"MPC_XY_VEL_MAX": 2.0, "BAT1_N_CELLS": 4}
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


class StandIn:
    """Answers as PX4 does. Of its list, every third parameter is lost."""

    def __init__(self, commit, system=1, uid=7, usb_id=(0, 0), **changes):
        self.values = {k: v for k, v in (CLEARED | changes).items() if v is not None}
        self.listed, self.heard = sorted(self.values), set()
        self._identity, self._system, self._codec = (commit, usb_id, uid), system, Codec(system, 1)

    def __call__(self, frames):
        asked = map(self._codec.decode, frames)
        mine = [m for m in asked if getattr(m, "target_system", 0) in (0, self._system)]
        return [self._codec.pack(answer) for message in mine for answer in self.answers(message)]

    def value(self, name):
        number = self.values[name]
        kind = 6 if isinstance(number, int) else 9
        number = struct.unpack("<f", struct.pack("<i", number))[0] if kind == 6 else number
        index = self.listed.index(name) if name in self.listed else 65535
        fields = name.encode(), number, kind, len(self.listed), index
        return mavlink.MAVLink_param_value_message(*fields)

    def answers(self, message):
        self.heard.add(kind := message.get_type())
        if kind == "PING":
            yield mavlink.MAVLink_heartbeat_message(2, mavlink.MAV_AUTOPILOT_PX4, 0, 0, 3, 3)
        elif kind == "COMMAND_LONG" and message.command == mavlink.MAV_CMD_REQUEST_MESSAGE:
            commit, usb_id, uid = self._identity
            version = list(bytes.fromhex(commit[:16])[::-1])
            yield mavlink.MAVLink_autopilot_version_message(*[0] * 5, *[version] * 3, *usb_id, uid)
        elif kind == "PARAM_REQUEST_LIST":
            yield from (self.value(name) for i, name in enumerate(self.listed) if i % 3)
        elif kind == "PARAM_REQUEST_READ" and message.param_index >= 0:
            yield self.value(self.listed[message.param_index])
        elif kind == "PARAM_REQUEST_READ" and message.param_id in self.values:
            yield self.value(message.param_id)


@pytest.fixture
def bench(safe_record, tmp_path, monkeypatch):
    """A tree with two boards, a way to store its run, and one to verify aircraft against that."""
    for name, seconds in {"_QUIET_S": 0.15, "_ALONE_S": 0.2, "_POLL_S": 0.02}.items():
        monkeypatch.setattr(aircraft, name, seconds)
    tree = make_checkout(tmp_path / "px4")
    for product, name in enumerate(("one", "two"), start=1):
        (folder := tree / f"boards/acme/{name}/nuttx-config/nsh").mkdir(parents=True)
        ids = f"CONFIG_CDCACM_PRODUCTID=0x000{product}\nCONFIG_CDCACM_VENDORID=0x26ac\n"
        (folder / "defconfig").write_text(ids)
    store = partial(store_flown, tmp_path / "results", safe_record, tree)
    run, source = store(), describe_tree(tree, "fork")

    def verify(*stand_ins, **flags):
        with serving(lambda frames: [f for each in stand_ins for f in each(frames)]) as url:
            outcome = verify_run(run, tree, url=url, **flags)
        return "\n".join(outcome.objections), "\n".join(outcome.remarks)

    return SimpleNamespace(store=store, verify=verify, source=source, commit=source["commit"])


@pytest.mark.parametrize(
    ("commit", "changes", "reason"),
    [
        (None, {}, ""),
        (None, {"CAL_ACC0_ID": 5, "SER_TEL1_BAUD": 57600, "MPC_THR_HOVER": 0.3}, ""),
        ("ab" * 20, {}, "runs commit ababababab"),
        (None, {"CBF_ENABLED": 0}, "CBF_ENABLED was flown at 1, and the aircraft has 0"),
        (None, {"MPC_XY_VEL_MAX": 12.0}, "MPC_XY_VEL_MAX lets the aircraft leave"),
        (None, {"CA_R0_SLEW": 5.0}, "CA_R0_SLEW was flown at 0"),
        (None, {"OUR_BOOST": 1}, "OUR_BOOST is not in the flown firmware"),
        (None, {"MPC_TILTMAX_AIR": None}, "MPC_TILTMAX_AIR was flown at 45, and the aircraft does"),
    ],
)
def test_an_aircraft_is_held_against_the_run(bench, commit, changes, reason):
    found, said = bench.verify(stand_in := StandIn(commit or bench.commit, system=3, **changes))
    assert (bool(found), reason in found) == (bool(reason), True), found
    assert "is system 3" in said
    assert stand_in.heard - {"HEARTBEAT"} == READING_ONLY


def test_a_parameter_that_is_not_listed_is_asked_for(bench):
    stand_in = StandIn(bench.commit, MPC_TILTMAX_AIR=20.0)
    stand_in.listed.remove("MPC_TILTMAX_AIR")
    assert "the aircraft has 20" in bench.verify(stand_in)[0]


def test_a_list_that_grows_is_read_whole(bench):
    class Starting(StandIn):
        def answers(self, message):
            yield from super().answers(message)
            if message.get_type() == "PARAM_REQUEST_LIST":
                self.listed = sorted(self.values)

    stand_in = Starting(bench.commit, **{f"CBF_NEW{i}": 1 for i in range(3)})
    stand_in.listed = [name for name in stand_in.listed if "NEW" not in name]
    assert bench.verify(stand_in)[0].count("CBF_NEW") == 3


def test_one_aircraft_does_not_stand_for_another(bench):
    good, bad = StandIn(bench.commit), StandIn(bench.commit, system=2, CBF_ENABLED=0)
    with pytest.raises(InputError, match="system 1, system 2"):
        bench.verify(good, bad)
    assert not bench.verify(bad, good, system=1)[0]
    assert "CBF_ENABLED" in bench.verify(good, bad, system=2)[0]
    with pytest.raises(InputError, match="more than one aircraft answers as system 1"):
        bench.verify(good, StandIn(bench.commit, uid=8))
    assert "two values" in bench.verify(StandIn(bench.commit, CBF_ENABLED=0), good)[0]


def test_the_aircraft_has_the_judged_board_and_may_run_our_build_for_it(bench):
    built = built_for(bench.source)
    bench.store(board=judged_board(built))
    for commit in (bench.commit, built["built_commit"]):
        assert not bench.verify(StandIn(commit, usb_id=(0x26AC, 1)))[0]
    assert "26ac:0002, of acme_two" in bench.verify(StandIn(bench.commit, usb_id=(0x26AC, 2)))[0]
    assert "no USB id" in bench.verify(StandIn(bench.commit))[0]


def test_usb_is_opened_by_a_heartbeat_that_is_no_ground_stations(bench):
    stand_in, (near, far), stop = StandIn(bench.commit), pty.openpty(), threading.Event()
    tty.setraw(far)
    beats = []

    def serve():
        codec = Codec(1, 1)
        while not stop.is_set():
            if select.select([near], [], [], 0.01)[0]:
                frames = list(split_frames(os.read(near, 65536)))
                beats.extend(m for m in map(codec.decode, frames) if m.get_type() == "HEARTBEAT")
                os.write(near, b"".join(frame.data for frame in stand_in(frames) if beats))

    (thread := threading.Thread(target=serve)).start()
    try:
        found = aircraft.read_aircraft(f"serial://{os.ttyname(far)}:57600")
    finally:
        stop.set()
        thread.join()
        os.close(near)
        os.close(far)
    assert found.parameters == pytest.approx(CLEARED)
    assert {beat.type for beat in beats} == {mavlink.MAV_TYPE_GENERIC}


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
