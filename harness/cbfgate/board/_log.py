"""What a log from the flight controller says of its heap."""

import re
from pathlib import Path

import numpy as np

from cbfgate.base.errors import InputError
from cbfgate.base.ulog_file import open_log
from cbfgate.board.figures import LoggedHeap
from cbfgate.record.log_review import is_of_a_board


def logged_heap(path: Path, board: str) -> LoggedHeap | None:
    """The largest share of NuttX's heap in use in a board's log, or None if it does not tell."""
    log = open_log(path, ["cpuload"])[0]
    if not is_of_a_board(log):
        return None
    hardware = str(log.msg_info_dict.get("ver_hw", ""))
    if not re.fullmatch(rf"{re.escape(hardware)}(_\w+)?", board.upper().replace("-", "_")):
        raise InputError(f"{path} is a log of the board {hardware}, and not of {board}")
    logged = [topic.data.get("ram_usage", []) for topic in log.data_list]
    shares = np.concatenate([[], *logged])
    if not len(shares := shares[(shares > 0) & (shares <= 1)]):
        return None
    commit = str(log.msg_info_dict.get("ver_sw", ""))
    return LoggedHeap(used_share=float(shares.max()), commit=commit)
