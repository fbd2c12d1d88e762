"""Whether the points of ordinary chunks get from the serial port to the filter, unchanged."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from cbfgate.base.arrays import Table
from cbfgate.board import probes
from cbfgate.board.px4 import PositionController

_MESSAGE = "TOF_OBSTACLES_CHUNK"
_FRAMES_TO_ANSWER = 10  # for a filter that believes only what it has seen several times


def fault(controller: PositionController, parameters: Mapping[str, float]) -> str:
    """Why points do not reach the filter unchanged, or "" if they do."""
    if not controller.receiver:
        return f"the firmware has no MAVLink module, so no {_MESSAGE} reaches the filter"
    return _lost_or_changed(controller, parameters) or _ignored(controller, parameters)


def _lost_or_changed(controller: PositionController, parameters: Mapping[str, float]) -> str:
    controller.start(parameters, probes.START_S)
    steps = [step for points in probes.WALLS for step in probes.wall(points)]
    passed = [(step.chunks[0], controller.passed_on(step.chunks)) for step in steps]
    lost = [chunk for chunk, message in passed if message is None]
    if len(lost) == len(passed):
        return (
            f"the MAVLink receiver passes on none of {len(passed)} {_MESSAGE} messages, so the "
            "filter never gets a point. This board's build leaves out the handler, or its "
            "MAVLink dialect lacks the message or has another layout of it"
        )
    if lost:
        return (
            f"the MAVLink receiver drops {len(lost)} of {len(passed)} {_MESSAGE} messages, "
            f"first {_name(lost[0])}"
        )
    changes = (_change(chunk, message) for chunk, message in passed if message is not None)
    return next(filter(None, changes), "")


def _change(chunk: Table, message: Table) -> str:
    count, total = int(chunk["count"]), int(chunk["total"])
    sent = dict(zip(("points_x", "points_y", "points_z"), chunk["points_frd_m"].T, strict=True))
    sent |= {"chunk_id": chunk["index"], "num_points_chunk": count, "num_points_total": total}
    sent["num_chunks"] = -(-total // len(chunk["points_frd_m"]))
    for field in (name for name in message.dtype.names or () if name in sent):
        pairs = zip(np.ravel(sent[field])[:count], np.ravel(message[field]), strict=False)
        for given, found in pairs:
            if given != found:
                return (
                    f"the MAVLink receiver changes {field} from {given:g} to {found:g}, in "
                    f"{_name(chunk)}"
                )
    return ""


def _ignored(controller: PositionController, parameters: Mapping[str, float]) -> str:
    steps = list(probes.wall(probes.WALLS[0], _FRAMES_TO_ANSWER))
    controller.start(parameters, probes.START_S)
    blind = [controller.step(replace(step, chunks=step.chunks[:0])) for step in steps]
    controller.start(parameters, probes.START_S)
    for step, without in zip(steps, blind, strict=True):
        seeing, unseeing = ([a.h, *a.output_frd_m_s2] for a in (controller.step(step), without))
        if not np.array_equal(seeing, unseeing, equal_nan=True):
            return ""
    return (
        "the MAVLink receiver passes them on, but the filter's h and output are the same in front "
        "of a wall as with no points at all"
    )


def _name(chunk: Table) -> str:
    return f"chunk {chunk['index']} of a frame of {chunk['total']} points"
