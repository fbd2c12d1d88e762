"""`--bisect`: which commits are good, bad or skipped, and which mistakes end the bisection."""

import pytest

from cbfgate.base.errors import InputError, RigError
from cbfgate.gate.bisect import bisect
from cbfgate.gate.launch import Request
from cbfgate.verdict.run import INTERRUPTED
from checkout import git, make_checkout
from support import CBFGATE, cbfgate, store_run


def test_git_finds_the_bad_commit(tmp_path):
    git(tmp_path, "init")
    for number, enabled in enumerate((1, 1, 0, 0)):
        (tmp_path / "aircraft.params").write_text(f"# {number}\nCBF_ENABLED={enabled}\n")
        git(tmp_path, "add", ".")
        git(tmp_path, "commit", "-m", f"change {number}")
    git(tmp_path, "bisect", "start", "HEAD", "HEAD~3")
    flight = ("fly", "--rig=model", "--world=wall", "--speed=2", "--seconds=7", "--bisect")
    git(tmp_path, "bisect", "run", *CBFGATE, *flight, "--params=aircraft.params")
    assert git(tmp_path, "log", "-1", "--format=%s", "refs/bisect/bad") == "change 2"


@pytest.mark.parametrize(
    ("flags", "code", "words"),
    [
        ((), 125, "this commit cannot be built"),
        (("--no-such-flag",), 128, "unrecognized arguments: --no-such-flag"),
        (("--rig=model",), 128, "flies no firmware"),
        (("--baseline=absent.json",), 128, "absent.json"),
        (("--params=absent.params",), 128, "absent.params"),
        (("--config=../patched.toml",), 128, "is not a patch"),
    ],
)
def test_a_commit_is_skipped_and_a_mistake_aborts(tmp_path, flags, code, words):
    tree = make_checkout(tmp_path / "px4")  # which has no SITL board
    (tmp_path / "patched.toml").write_text('[build]\npatches = ["absent.patch"]\n')
    done = cbfgate("run", "--bisect", "--no-docker", *flags, cwd=tree, CBFGATE_CACHE=tmp_path / "c")
    assert (done.returncode, words in done.stdout) == (code, True), done.stdout


def test_without_the_flag_it_is_bad_input(tmp_path):
    tree = make_checkout(tmp_path / "px4")
    assert cbfgate("run", "--no-docker", cwd=tree, PX4_DIR=tree).returncode == 2


@pytest.mark.parametrize("is_in_a_container", [False, True])
@pytest.mark.parametrize(
    ("problem", "is_refusal", "raised"),
    [
        ("pytest ended with code 3", False, RigError),
        (INTERRUPTED, False, InputError),
        ("PX4 was killed by SIGSEGV while starting. Its log ends:", True, RigError),
        ("this firmware has no parameter CBF_FOV_SLACK.", True, RigError),
        ("this firmware has no parameter CBF_EPSLON.", True, InputError),
        ("no scenario was selected", True, InputError),
    ],
)
def test_what_stops_a_run_is_laid_to_the_commit_or_to_the_user(
    safe_record, tmp_path, problem, is_refusal, raised, is_in_a_container
):
    def launch(request):
        store_run(request.out, safe_record, [problem])
        if is_refusal and not is_in_a_container:
            raise InputError(problem)
        return 2 if is_refusal else 3

    with pytest.raises(raised):
        bisect(Request("model", None, None, None, (), 0, None, False, False, tmp_path), launch)
