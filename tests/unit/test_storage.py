"""Flight records on disk."""

import json

import numpy as np
import pytest

from cbfgate.checks.judge import judge
from cbfgate.errors import InputError
from cbfgate.flight import storage
from cbfgate.flight.record import TABLES


def test_a_record_comes_back_whole(safe_record, tmp_path):
    storage.save(safe_record, tmp_path)
    loaded = storage.load(tmp_path)
    assert loaded.header == safe_record.header
    assert all(getattr(loaded, t).tobytes() == getattr(safe_record, t).tobytes() for t in TABLES)
    assert judge(loaded) == judge(safe_record)


@pytest.mark.parametrize("kept", [0, 0.5, 0.999])
def test_a_cut_record_is_refused(safe_record, tmp_path, kept):
    storage.save(safe_record, tmp_path)
    path = tmp_path / storage.FILE_NAME
    path.write_bytes(path.read_bytes()[: int(kept * path.stat().st_size)])
    with pytest.raises(InputError, match="not a readable flight record"):
        storage.load(tmp_path)


def test_a_later_format_is_refused_by_number(tmp_path):
    header = np.frombuffer(json.dumps({"format": 2}).encode(), np.uint8)
    np.savez(tmp_path / storage.FILE_NAME, header=header)
    with pytest.raises(InputError, match="has format 2"):
        storage.load(tmp_path)
