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


def write_log(path, record=None, parameters=None, ground_truth=True, dropout_ms=0):
    head, rows = b"ULog\x01\x12\x35\x01" + bytes(8), []
    for name, value in (parameters or record.header.parameters).items():
        key, code = (f"int32_t {name}", "<i") if isinstance(value, int) else (f"float {name}", "<f")
        head += _message("P", bytes([len(key)]) + key.encode() + struct.pack(code, value))
    topics = list(_topics(record, ground_truth)) if record else []
    for index, (name, times_s, columns) in enumerate(topics):
        columns = {"timestamp": (times_s * 1e6).round().astype("u8"), **columns}
        fields = "".join(
            f"{_TYPES[c.dtype.str]}{f'[{c.shape[1]}]' if c.ndim > 1 else ''} {key};"
            for key, c in columns.items()
        )
        head += _message("F", f"{name}:{fields}".encode())
        rows.append((-1, _message("A", struct.pack("<BH", 0, index) + name.encode())))
        for row, time_s in enumerate(times_s):
            values = b"".join(column[row].tobytes() for column in columns.values())
            rows.append((time_s, _message("D", struct.pack("<H", index) + values)))
    rows += [(6.0, _message("O", struct.pack("<H", dropout_ms)))] * bool(dropout_ms)
    path.write_bytes(head + b"".join(data for _, data in sorted(rows, key=lambda row: row[0])))
    return path
