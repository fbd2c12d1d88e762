"""Writes a flight record as a ULog file, with the topics and fields that the fork logs."""

import struct

import numpy as np

_TYPES = {"<u8": "uint64_t", "<u4": "uint32_t", "<f4": "float", "|b1": "bool"}


def _message(kind, body):
    return struct.pack("<HB", len(body), ord(kind)) + body


def _topics(record, ground_truth):
    debug = record.debug
    yield (
        "cbf_debug",
        debug["time_s"],
        {
            "cbf_duration": (debug["duration_s"] * 1e6).round().astype("u4"),
            "h": debug["h"],
            "h1": debug["h1_m_s"],
            "h2": debug["h2_m_s"],
            "input": debug["input_frd_m_s2"],
            "output": debug["output_frd_m_s2"],
            "slack": debug["slack"],
            "qp_fail": debug["qp_fail"],
        },
    )
    yield "vehicle_land_detected", np.array([0, 1.0]), {"landed": np.array([True, False])}
    states = record.truth[::5]
    motion = np.hstack(
        [states["position_ned_m"] - states["position_ned_m"][0], states["velocity_ned_m_s"]]
    )
    columns = dict(zip(["x", "y", "z", "vx", "vy", "vz"], motion.T.astype("f4"), strict=True))
    for suffix in ("", "_groundtruth")[: 1 + ground_truth]:
        yield f"vehicle_local_position{suffix}", states["time_s"], columns


def info(name, text, kind="I"):
    key = f"char[{len(text)}] {name}".encode()
    return _message(kind, b"\0" * (kind == "M") + bytes([len(key)]) + key + text.encode())


def said(time_s, words, level="4"):
    return _message("L", level.encode() + struct.pack("<Q", round(time_s * 1e6)) + words.encode())


def parameter(name, value):
    key, code = (f"int32_t {name}", "<i") if isinstance(value, int) else (f"float {name}", "<f")
    return _message("P", bytes([len(key)]) + key.encode() + struct.pack(code, value))


def dropout(milliseconds):
    return _message("O", struct.pack("<H", milliseconds))


def write_log(
    path, record=None, parameters=None, ground_truth=True, dropout_ms=0, topics=None, messages=()
):
    """`topics` adds or replaces {name: (times, columns)}. `messages` are (time, bytes)."""
    head, rows = b"ULog\x01\x12\x35\x01" + bytes(8), list(messages)
    for name, value in (parameters or record.header.parameters).items():
        head += parameter(name, value)
    logged = {name: rest for name, *rest in _topics(record, ground_truth)} if record else {}
    for index, (name, (times_s, given)) in enumerate((logged | (topics or {})).items()):
        columns = {"timestamp": (np.array(times_s) * 1e6).round().astype("u8")}
        for key, column in given.items():
            column = np.array(column)
            columns[key] = column.astype(
                {"f": "f4", "i": "u4"}.get(column.dtype.kind, column.dtype)
            )
        fields = "".join(
            f"{_TYPES[c.dtype.str]}{f'[{c.shape[1]}]' if c.ndim > 1 else ''} {key};"
            for key, c in columns.items()
        )
        head += _message("F", f"{name}:{fields}".encode())
        rows.append((-1, _message("A", struct.pack("<BH", 0, index) + name.encode())))
        for row, time_s in enumerate(times_s):
            values = b"".join(column[row].tobytes() for column in columns.values())
            rows.append((time_s, _message("D", struct.pack("<H", index) + values)))
    rows += [(6.0, dropout(dropout_ms))] * bool(dropout_ms)
    path.write_bytes(head + b"".join(data for _, data in sorted(rows, key=lambda row: row[0])))
    return path
