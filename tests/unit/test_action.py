"""The steps of action.yml, run as GitHub would, hand each input to the command that flies."""

import json
import os
import re
import subprocess
import sys

import pytest
import yaml

from support import ROOT, verdict_of

ACTION = yaml.safe_load((ROOT / "action.yml").read_text())
# It stands in for the installed command, and flies on the model rig, which needs no image.
COMMAND = f"""#!{sys.executable}
import json, os, sys
words = sys.argv[1:]
print(json.dumps([words, dict(os.environ)]), file=open(os.environ["CALLS"], "a"))
if words[0] == "image":
    print("cbfgate:tag")
elif "FLY" in os.environ:
    words[words.index("gazebo")] = "model"
    os.execv(sys.executable, [sys.executable, "-m", "cbfgate", *words, "-k", "cost"])
"""


def evaluated(text, values):
    def value(match):
        parts = [values.get(name.strip(), "") for name in match[1].split("&&")]
        return parts[-1] if all(parts) else ""

    return re.sub(r"\$\{\{(.*?)\}\}", value, text)


def act(folder, inputs, **environment):
    """Runs the steps that name the image and fly. Returns each call's words and variables."""
    values = {
        f"inputs.{k}": inputs.get(k, v.get("default", "")) for k, v in ACTION["inputs"].items()
    }
    (command := folder / "cbfgate/bin/cbfgate").parent.mkdir(parents=True)
    command.write_text(COMMAND)
    command.chmod(0o755)
    files = {name: str(folder / name) for name in ("GITHUB_OUTPUT", "GITHUB_STEP_SUMMARY", "CALLS")}
    base = {"PATH": os.environ["PATH"], "HOME": os.environ["HOME"], "RUNNER_TEMP": str(folder)}
    base |= files | environment | {"GITHUB_ACTION_PATH": str(ROOT)}
    for step in ACTION["runs"]["steps"]:
        if step.get("name") in ("Name the image", "Fly"):
            own = {name: evaluated(text, values) for name, text in step["env"].items()}
            subprocess.run(["bash", "-ec", step["run"]], cwd=folder, env=base | own, check=True)
            outputs = re.findall(r"(\w+)=(.*)", (folder / "GITHUB_OUTPUT").read_text())
            values |= {f"steps.name.outputs.{name}": value for name, value in outputs}
    return [json.loads(line) for line in (folder / "CALLS").read_text().splitlines()]


@pytest.mark.parametrize("name", sorted(ACTION["inputs"].keys() - {"artifact"}))
def test_each_input_by_itself_reaches_the_flights(tmp_path, name):
    value = "a b; $(c)"
    (_, naming), *_, (words, flying) = calls = act(tmp_path, {name: value})
    if name.startswith("px4-"):  # the firmware is in the image, whose name depends on it
        assert naming[name.upper().replace("-", "_")] == value
        assert flying["CBFGATE_IMAGE"] == "cbfgate:tag"
    elif name == "image":
        assert flying["CBFGATE_IMAGE"] == value
    else:
        assert f"--{name}={value}" in words, calls


def test_the_flights_have_the_filter_parameters_and_shard_that_were_asked_for(tmp_path):
    (tmp_path / "my.params").write_text("CBF_EPSILON=0.75\n")
    act(tmp_path, {"filter": "hardened", "params": "my.params", "shard": "2/3"}, FLY="1")
    run = verdict_of(tmp_path / "results")
    assert (run["filter"], run["tuning"]["CBF_EPSILON"], len(run["flights"])) == (
        "hardened",
        0.75,
        1,
    )
    assert "hardened filter" in (tmp_path / "GITHUB_STEP_SUMMARY").read_text()
