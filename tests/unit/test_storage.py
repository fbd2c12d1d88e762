"""Flight records on disk."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest

import cbfgate
from cbfgate.base.errors import InputError
from cbfgate.checks.judge import judge
from cbfgate.flight import _tables as tables
from cbfgate.gate.rejudge import rejudge
from cbfgate.record import storage
from cbfgate.record.data import TABLES, Obstacle
from cbfgate.verdict.baseline import Baseline
from cbfgate.verdict.compare import compare
from cbfgate.verdict.run import RunVerdict
from cbfgate.world.frames import Pose
from cbfgate.world.mesh import Mesh
from cbfgate.world.solids import of_mesh
from support import ROOT


def test_a_record_comes_back_whole(safe_record, tmp_path):
    storage.save(safe_record, tmp_path)
    loaded = storage.load(tmp_path)
    assert loaded.header == safe_record.header
    assert all(getattr(loaded, t).tobytes() == getattr(safe_record, t).tobytes() for t in TABLES)
    assert judge(loaded) == judge(safe_record)


def test_records_of_large_sites_never_get_each_others_obstacles(safe_record, tmp_path):
    def site(reach_m, until_s):
        sheet = of_mesh("sheet", Pose(), Mesh(np.eye(3) * reach_m, np.array([[0, 1, 2]])))
        boxes = [Obstacle(cbfgate.box(f"b{n}", (n, 0, 0), (1, 1, 1)), "solid") for n in range(300)]
        return [*boxes, Obstacle(replace(sheet, half_size_m=np.ones(3)), "solid", until_s=until_s)]

    cases = [(0.5, 1.0), (0.5, 2.0), (0.25, 2.0)]  # the last two differ in the mesh alone
    for case in cases:
        (folder := tmp_path / str(case)).mkdir()
        storage.save(replace(safe_record, obstacles=site(*case)), folder)
    for case in cases:
        loaded = storage.load(tmp_path / str(case))
        last = loaded.obstacles[300]
        assert (last.solid.mesh.vertices_m.max(), last.until_s) == case
        assert loaded.header == safe_record.header
        with np.load(tmp_path / str(case) / storage.FILE_NAME) as arrays:
            assert len(json.loads(arrays["header"].tobytes())["obstacles"]) == 301


def test_a_long_flight_is_stored_smaller_and_judged_alike(safe_record, tmp_path):
    exact = {name: getattr(safe_record, name).copy() for name in (*TABLES, "commands")}
    coarse = replace(safe_record, **tables.coarser(exact))
    for name, record in {"exact": safe_record, "coarse": coarse}.items():
        (tmp_path / name).mkdir()
        storage.save(record, tmp_path / name)
    before, after = ((tmp_path / n / storage.FILE_NAME).stat().st_size for n in ("exact", "coarse"))
    assert after < 0.8 * before
    assert coarse.truth[-1] == safe_record.truth[-1]
    assert coarse.debug.tobytes() == safe_record.debug.tobytes()
    for name, check in judge(coarse).checks.items():
        assert check.value == pytest.approx(judge(safe_record).checks[name].value, abs=1e-3)


@pytest.mark.parametrize("name", TABLES)
def test_rows_become_the_table_that_numpy_makes_of_them(safe_record, name):
    table = getattr(safe_record, name)
    rows = [
        tuple(c if np.ndim(c) == 2 else np.asarray(c).tolist() for c in row)
        for row in table.tolist()
    ]
    assert tables.from_rows(name, rows).tobytes() == table.tobytes()
    assert tables.from_rows(name, []).dtype == table.dtype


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
