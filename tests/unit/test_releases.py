"""What PX4 v1.18 does in another way than the releases before it."""

import json

import pytest

from cbfgate.base import assets
from cbfgate.base.errors import InputError
from cbfgate.config import releases
from cbfgate.config.aircraft_parameters import is_compared, is_setup
from cbfgate.config.parameters import HARDENED_DEFAULTS, STOPPING_DEFAULTS
from cbfgate.config.settings import BuildSettings
from cbfgate.firmware import patch
from cbfgate.firmware.origin import Origin
from cbfgate.firmware.staging import stage
from cbfgate.rigs.px4 import hil
from checkout import MODULE, contents, make_buildable

NEWEST = releases.of_build(["SENS_GPS0_DELAY"])


@pytest.fixture
def tree(tmp_path):
    tree = make_buildable(tmp_path / "px4", (assets.PACKAGE / "firmware/messages.xml").read_text())
    (tree / NEWEST.new_path).mkdir()
    (tree / MODULE / "CMakeLists.txt").write_text("MODULE_CONFIG\n\town.yaml\nDEPENDS\n\tqpoases\n")
    return tree


def test_the_rigs_parameters_get_their_new_names_and_values():
    told = {"EKF2_GPS_DELAY": 12, "COM_RC_OVERRIDE": 0, "MPC_XY_P": 1, "SENS_GPS0_DELAY": 50}
    assert NEWEST.translated(told) == {"SENS_GPS0_DELAY": 50, "MAN_OVERRIDE_SPD": -1, "MPC_XY_P": 1}
    assert releases.of_build(["MAN_DEADZONE"]).translated(told) == told
    with pytest.raises(InputError, match="SENS_GPS0_OFFZ describes a sensor"):
        hil.refuse_contradictions({"SENS_GPS0_OFFZ": 0.1})


def test_verify_treats_a_renamed_parameter_as_it_did_the_old_one():
    for old, new in NEWEST.renamed.items():
        assert (is_setup(new), is_compared(new)) == (is_setup(old), is_compared(old))


def test_the_hardened_filters_parameters_come_as_yaml_and_go_again(tree):
    before = contents(tree)
    patch.write(tree, patch.changes(tree, "hardened"))
    assert "\tcbfgate_params.yaml #" in (tree / MODULE / "CMakeLists.txt").read_text()
    assert not (tree / MODULE / "cbfgate_params.c").exists()
    (group,) = json.loads((tree / MODULE / "cbfgate_params.yaml").read_text())["parameters"]
    listed = {k: (v["default"], v["type"] == "float") for k, v in group["definitions"].items()}
    wanted = HARDENED_DEFAULTS | STOPPING_DEFAULTS
    assert listed == {name: (value, isinstance(value, float)) for name, value in wanted.items()}
    patch.write(tree, patch.changes(tree, None))
    assert contents(tree) == before


def test_parameters_that_px4_would_ignore_are_refused(tree):
    (tree / MODULE / "cbf_params.c").write_text("PARAM_DEFINE_FLOAT(CBF_KAPPA, 10.f);\n")
    with pytest.raises(InputError, match=r"v1\.18 does not read .*cbf_params\.c\. Convert"):
        stage(Origin(tree, is_named=True), None, BuildSettings(), print)
