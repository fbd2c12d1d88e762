"""The image's recipe, and containers on a real engine with an imported image."""

import io
import os
import re
import signal
import subprocess
import sys
import tarfile
import uuid
from pathlib import Path

import pytest
from cbfgate.gate.inputs import files_read

from cbfgate.base.errors import InputError, RigError
from cbfgate.container import engine, image
from cbfgate.container.run import run
from checkout import MAVLINK, contents, git, make_buildable, make_checkout
from support import cbfgate, model, verdict_of, wait_for, write_world

PROGRAMS = ("/bin/sh", "/bin/sleep", "/bin/cat")


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("CBFGATE_CACHE", str(tmp_path_factory.mktemp("cache")))


@pytest.fixture(scope="module")
def client():
    if problem := engine.problem():
        pytest.skip(problem)
    with engine.connect() as connection:
        yield connection


@pytest.fixture(scope="module")
def shell_image(client):
    """This machine's shell and its libraries."""
    libraries = re.findall(r"/\S+(?= \()", subprocess.check_output(["ldd", *PROGRAMS], text=True))
    archive, name = io.BytesIO(), f"cbfgate-test-{uuid.uuid4().hex}"
    with tarfile.open(fileobj=archive, mode="w", dereference=True) as files:
        for path in {*PROGRAMS, *libraries}:
            files.add(path)
    client.import_image_from_data(archive.getvalue(), repository=name)
    yield name
    client.remove_image(name, force=True)


def containers(client, name):
    return client.containers(all=True, filters={"ancestor": name})


def test_a_working_tree_goes_in_as_it_is_and_is_left_untouched(tmp_path, monkeypatch):
    tree = make_checkout(tmp_path)
    monkeypatch.setenv("PX4_DIR", str(tree))
    clean = image.gate_recipe(None).tag()
    (tree / "build").mkdir()
    (tree / "build" / "big.o").write_text("ignored")
    assert image.gate_recipe(None).tag() == clean != image.gate_recipe("hardened").tag()
    (tree / "new.cpp").write_text("uncommitted")
    before, recipe = contents(tree), image.gate_recipe(None)
    assert recipe.tag() != clean
    assert recipe.files["firmware/new.cpp"].read_text() == "uncommitted"
    assert git(tree, "rev-parse", "HEAD").encode() in recipe.files["firmware.json"]
    assert contents(tree) == before


def test_a_branch_is_pinned_to_its_commit(tmp_path, monkeypatch):
    assert image.gate_recipe(None).arguments["PX4_REF"].startswith("338fb51f")
    monkeypatch.setenv("PX4_REPO", str(make_checkout(tmp_path)))
    monkeypatch.setenv("PX4_REF", "cbf")
    assert image.gate_recipe(None).arguments["PX4_REF"] == git(tmp_path, "rev-parse", "HEAD")
    monkeypatch.setenv("PX4_REF", "typo")
    with pytest.raises(InputError, match="no branch or tag typo"):
        image.gate_recipe(None)


def test_an_images_tag_follows_a_submodule_that_is_pinned_to_a_branch(tmp_path, monkeypatch):
    tree, library = make_buildable(tmp_path / "px4", ""), tmp_path / "px4-mavlink"
    git(library, "checkout", "-b", "moving")
    (tree / "cbfgate.toml").write_text(
        f'[build.submodules]\n"{MAVLINK}" = {{ url = "{library}", commit = "moving" }}\n'
    )
    monkeypatch.setenv("PX4_DIR", str(tree))
    before = image.gate_recipe(None).tag()
    git(library, "commit", "--allow-empty", "-m", "on")
    assert image.gate_recipe(None).tag() != before


def test_every_file_that_a_world_is_read_from_is_mounted(tmp_path, monkeypatch):
    files = {
        "fuel/fuel.example/me/models/shed/2/model.sdf": model(
            "shed", "<mesh><uri>../../../../../../far/roof.stl</uri></mesh>"
        ),
        "far/roof.stl": "",
        "site/models/gate/model.sdf": model("gate", "<sphere><radius>1</radius></sphere>"),
        "tests/test_mine.py": '"../site/worlds/yard.sdf"',
    }
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(f"<sdf>{text}</sdf>")
    (tmp_path / "site/worlds").mkdir()
    uris = ("model://gate", "https://fuel.example/1.0/Me/models/Shed")
    write_world(
        tmp_path / "site/worlds/yard.sdf",
        "".join(f"<include><uri>{u}</uri></include>" for u in uris),
    )
    monkeypatch.setenv("GZ_FUEL_CACHE_PATH", str(tmp_path / "fuel"))
    found = {path.resolve() for path in files_read("x500_flexx2", [tmp_path / "tests"])}
    assert found >= {tmp_path / name for name in [*files][:3]}


def test_an_engine_whose_tls_fails_is_named(monkeypatch, tmp_path):
    monkeypatch.setenv("DOCKER_HOST", "tcp://127.0.0.1:1")
    monkeypatch.setenv("DOCKER_TLS_VERIFY", "1")
    monkeypatch.setenv("DOCKER_CERT_PATH", str(tmp_path))
    assert "DOCKER_CERT_PATH" in engine.problem()


def test_a_container_has_no_network_or_privileges_and_writes_as_the_caller(
    client, shell_image, tmp_path
):
    (out := tmp_path / "out").mkdir()
    script = 'cat /proc/net/dev /proc/self/status; echo "$A" > "$1/f"; echo x > "$1/../g"; exit 5'
    output = []
    code = run(
        client,
        shell_image,
        ["sh", "-c", script, "sh", str(out)],
        readable=[tmp_path],
        writable=out,
        environment={"A": "$(as text)"},
        write=output.append,
    )
    text = b"".join(output).decode()
    assert code == 5
    assert "eth0" not in text
    assert re.search(r"CapEff:\s+0+\n.*NoNewPrivs:\s+1", text, re.S)
    assert ((out / "f").read_text(), (out / "f").stat().st_uid) == ("$(as text)\n", os.getuid())
    assert not (tmp_path / "g").exists()
    assert not containers(client, shell_image)


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_no_container_outlives_its_caller(client, shell_image, tmp_path, how):
    script = (
        "from pathlib import Path; from cbfgate.container import engine, run;"
        f"run.run(engine.connect(), {shell_image!r}, ['sh', '-c', 'echo up; exec sleep 500'],"
        "readable=[], writable=Path.cwd(), environment={}, write=print)"
    )
    command = [sys.executable, "-uc", script]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE) as caller:
        assert b"up" in caller.stdout.readline()
        assert containers(client, shell_image)
        caller.send_signal(how)
    wait_for(lambda: not containers(client, shell_image), "the container to go", 30)


def test_a_build_shows_progress_is_cached_and_names_its_failure(client, shell_image, monkeypatch):
    def recipe(command):
        return image.Recipe({"Dockerfile": f"FROM {shell_image}\nRUN {command}\n".encode()}, {})

    monkeypatch.setattr(image, "REPOSITORY", f"{shell_image}-built")
    monkeypatch.setenv("CBFGATE_BUILD_NETWORK", "none")
    first, second = [], []
    tag = image.build(client, recipe("echo compiling"), first.append)
    assert image.build(client, recipe("echo compiling"), second.append) == tag
    client.remove_image(tag)
    assert ("compiling" in first, second) == (True, [])
    with pytest.raises(RigError, match="non-zero code: 4"):
        image.build(client, recipe("exit 4"), first.append)


def test_an_image_without_the_gate_gives_no_verdict(shell_image, tmp_path):
    done = cbfgate("run", "--rig", "gazebo", cwd=tmp_path, CBFGATE_IMAGE=shell_image)
    assert (done.returncode, "before it gave a verdict" in done.stdout) == (3, True)
    assert verdict_of(tmp_path / "results")["verdict"] == "inconclusive"


def test_a_python_of_this_machine_is_not_dropped_on_the_way_to_the_image(tmp_path):
    named = {"CBFGATE_IMAGE": "any", "CBFGATE_GZ_PYTHON": sys.executable}
    done = cbfgate("run", "--rig", "gazebo", cwd=tmp_path, **named)
    assert (done.returncode, "--no-docker" in done.stdout) == (2, True), done.stdout


def test_the_gate_flies_in_its_image(client, outside, tmp_path):
    if not outside["CBFGATE_IMAGE"]:
        pytest.skip("needs the gate's image: run `make image`, and set CBFGATE_IMAGE to its tag")
    wall = ("fly", "--world=wall", "--speed=2", "--rig=auto")
    done = cbfgate(*wall, cwd=tmp_path, CBFGATE_IMAGE=outside["CBFGATE_IMAGE"])
    assert done.returncode == 0, done.stdout
    assert verdict_of(tmp_path / "results")["rig"] == "gazebo"
    assert {path.stat().st_uid for path in Path(tmp_path).rglob("*")} == {os.getuid()}
