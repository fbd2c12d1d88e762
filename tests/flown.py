"""A rehearsal's record, stored as if PX4 had flown it, for the tests of `verify`."""

import base64
import json
import struct
import zlib
from dataclasses import replace

from cbfgate.checks.result import combine, finding
from cbfgate.conducting.runner import Selection
from cbfgate.config import derived
from cbfgate.config.parameters import PAPER_TUNING
from cbfgate.firmware.source import describe_tree
from cbfgate.rigs.model import defaults
from cbfgate.verdict.board import BoardResult
from support import store_run

_LED = {name: 1.0 for master in derived.MASTERS for name in derived.set_by(master, {master: 1})}
DEFAULTS = (
    _LED
    | defaults.parameters("fork")
    | dict.fromkeys((*derived.MASTERS, "MPC_VEL_MAN_BACK", "MPC_VEL_MAN_SIDE"), -1.0)
    | {"MPC_XY_CRUISE": 5.0, "CA_R0_SLEW": 0.0, "EKF2_TAU_VEL": 0.25, "CAL_ACC0_ID": 0}
)
HELD = DEFAULTS | PAPER_TUNING | {"CAL_ACC0_ID": 1310988, "EKF2_GPS_DELAY": 12.0}


def _log(held):
    """A ULog's header: each value, and its default where that differs."""

    def entry(kind, name, value, prefix=b""):
        is_integer = isinstance(DEFAULTS[name], int)
        key = f"{'int32_t' if is_integer else 'float'} {name}".encode()
        body = prefix + bytes([len(key)]) + key + struct.pack("<i" if is_integer else "<f", value)
        return struct.pack("<Hc", len(body), kind) + body

    entries = [entry(b"P", name, value) for name, value in held.items()]
    entries += [entry(b"Q", k, v, b"\x01") for k, v in DEFAULTS.items() if held[k] != v]
    return b"ULog\x01\x12\x35\x01" + bytes(8) + b"".join(entries)


def store_flown(path, record, tree, held=None, **fields):
    """`held` are parameters that PX4's own start-up set."""
    tuning = PAPER_TUNING | fields.get("params", {})
    flown = {"firmware": describe_tree(tree, "fork"), "scope": Selection().scope(), "rig": "px4"}
    flown |= {"tuning": tuning} | fields
    header = record.header.model_copy(update={"rig": flown["rig"], "parameters": tuning})
    log = _log(HELD | (held or {}) | tuning)
    return store_run(path, replace(record, header=header), log=log, **flown)


def built_for(source, board="acme_one"):
    return source | {"built_commit": "cd" * 20, "board": {"name": f"{board}_default"}}


def judged_board(built=None):
    source = built and {key: value for key, value in built.items() if key != "board"}
    sizes = {"flash_bytes": 1, "flash_limit_bytes": 2, "check": combine([finding("pass", "fits")])}
    return BoardResult(name="acme_one", processor="cortex-m7", source=source, **sizes)


def px4_file(folder, built):
    image = b"code " + built["built_commit"].encode()
    document = {"git_hash": built["built_commit"], "image_size": len(image)}
    document["image"] = base64.b64encode(zlib.compress(image)).decode()
    (folder / "firmware.json").write_text(json.dumps(built))
    (path := folder / "board.px4").write_text(json.dumps(document))
    return path
