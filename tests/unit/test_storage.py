"""Flight records on disk."""

import json
import shutil

import numpy as np
import pytest

import cbfgate
from cbfgate.base.errors import InputError
from cbfgate.checks.judge import judge
from cbfgate.gate.rejudge import rejudge
from cbfgate.record import storage
from cbfgate.record.data import TABLES
from cbfgate.verdict.baseline import Baseline
from cbfgate.verdict.compare import compare
from cbfgate.verdict.run import RunVerdict
from support import ROOT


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


def test_a_run_and_a_baseline_of_format_1_still_open(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "data" / "format-1.zip", tmp_path)
    stored = RunVerdict.load(tmp_path / "run")
    (flight,) = rejudge(tmp_path / "run", None, False).flights
    assert flight.verdict == stored.verdict == "pass"
    for name, check in stored.flights[0].checks.items():
        assert flight.checks[name].value == pytest.approx(check.value, abs=1e-6)
    assert compare(Baseline.load(tmp_path / "baseline.json"), stored).verdict == "pass"


def test_the_face_loads_and_judges_what_was_stored(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "data" / "format-1.zip", tmp_path)
    (stored,) = cbfgate.read_verdict(str(tmp_path / "run")).flights
    (path,) = tmp_path.glob("run/flights/*/record.npz")
    for named in (path, path.parent):
        result = cbfgate.judge(cbfgate.load_record(named))
        assert (result.name, result.verdict) == (stored.name, stored.verdict)
