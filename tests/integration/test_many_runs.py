"""Commands that fly more than one run, and flights that a filter does not claim."""

from importlib import metadata

import pytest
from distributed import LocalCluster
from lxml import html

from cbfgate import InputError, read_verdict
from cbfgate.conducting.folder import RunFolder
from cbfgate.report import side_by_side
from cbfgate.search.cluster import dask_pool
from support import cbfgate, store_run, verdict_of

HEAD = "import pytest\nfrom cbfgate import *\npytestmark = pytest.mark.world('wall')\n"
HOP = """
@pytest.mark.free_flight
async def test_hop(drone):
    await drone.take_off(height=2.0)
    await drone.fly(velocity(north=0.5), seconds=1)
"""
# The model has only filters that claim every mode, so these scenarios narrow the claim.
UNCLAIMED = """
AuthorsFilter.modes, AuthorsFilter.keeps_to_the_view = ("offboard",), False

async def test_sticks(drone):
    await drone.take_off(height=2.0)
    await drone.fly(joystick(forward=1.0), seconds=1)

@pytest.mark.claim("view")
async def test_view(drone):
    assert False
"""


def test_the_version_is_that_of_the_package():
    done = cbfgate("--version")
    assert (done.returncode, done.stdout) == (0, f"cbfgate {metadata.version('cbfgate')}\n")


def test_what_is_not_claimed_is_listed_and_alone_is_no_pass(tmp_path):
    (tmp_path / "test_a.py").write_text(HEAD + HOP + UNCLAIMED)
    done = cbfgate("run", "test_a.py", cwd=tmp_path)
    assert (done.returncode, "1 pass, 0 fail, 0 inconclusive, 2 not flown" in done.stdout) == (
        0,
        True,
    )
    assert verdict_of(tmp_path / "results")["not_flown"] == {
        "a::sticks": "the CBF filter does not guard position mode",
        "a::view": "the CBF filter does not claim to keep to the camera's view",
    }
    done = cbfgate("run", "test_a.py", "-k", "view", cwd=tmp_path)
    assert (done.returncode, "no scenario was flown" in done.stdout) == (3, True), done.stdout


def test_versus_gives_one_table_and_one_report(tmp_path):
    (out := tmp_path / "results-versus").mkdir()
    (out / "summary.md").write_text(side_by_side.CAPTION)  # of an earlier comparison
    done = cbfgate("versus", "fork", "hardened", "-k", "at_an_angle", "-n", "1", cwd=tmp_path)
    assert done.returncode == 0, done.stdout
    page = html.parse(out / "report.html")
    heads, flight, total = ([cell.text_content() for cell in row] for row in page.iter("tr"))
    assert (heads, total) == (["flight", "fork", "hardened"], ["passed", "1 of 1", "1 of 1"])
    for name, cell in zip(heads[1:], flight[1:], strict=True):
        least_m = verdict_of(out / name)["flights"][0]["checks"]["clearance"]["value"]
        assert cell == f"pass, {least_m:.2f} m"
    assert [(out / link).is_file() for link in page.xpath("//a/@href")] == [True, True]
    assert len(page.xpath("//polyline")) == 2
    assert side_by_side.is_ours(out / "report.html")
    for text in (done.stdout, (out / "summary.md").read_text(), page.getroot().text_content()):
        assert flight[1] in text
        assert "This was a rehearsal" in text


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["fork"], "two filters or more"),
        (["fork", "collision-prevention"], "has no collision-prevention filter"),
        (["fork", "hardened", "--out", "."], "not a comparison's"),
    ],
)
def test_versus_refuses_before_it_flies(tmp_path, arguments, cause):
    (tmp_path / "summary.md").write_text("mine")
    done = cbfgate("versus", *arguments, cwd=tmp_path)
    assert (done.returncode, cause in done.stdout) == (2, True), done.stdout
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [
        ("summary.md", "mine")
    ]


def test_a_flights_name_stays_text_in_a_comparison(safe_record, tmp_path):
    name = "fail[<script>x</script> | **b** [a](b)\n# c]"
    run = read_verdict(store_run(tmp_path, safe_record))
    flights = [run.flights[0].model_copy(update={"name": name})]
    runs = {"a_b_": run.model_copy(update={"flights": flights, "selected": [name]}), "c": run}
    page = html.fromstring(
        side_by_side.to_html(runs, lambda *_: RunFolder(tmp_path).record("flight"))
    )
    assert not page.xpath("//script | //td[@class='fail']")
    assert page.xpath("//td")[0].text == page.xpath("//figcaption")[0].text == name
    assert side_by_side.rows(runs)[0][2] == "not flown"
    table = side_by_side.to_markdown(runs).partition("\n\n")[0]
    assert [line.count("|") for line in table.splitlines()] == [4] * 5
    assert not {*"<*[_"} & {*table}


def test_seeds_keep_what_fails_and_resume_only_the_same_scenarios(tmp_path):
    fails_at_5 = "    assert drone.plan.setup.options.seed != 5\n"
    (scenario := tmp_path / "test_a.py").write_text(HEAD + HOP + fails_at_5)
    command = ("seeds", "test_a.py", "--seed=4", "--count=2", "-n", "1")
    done = cbfgate(*command, cwd=tmp_path)
    assert (done.returncode, "of 2 seeds, 1 pass, 1 fail" in done.stdout) == (1, True), done.stdout
    kept = [verdict_of(path)["seed"] for path in tmp_path.glob("results-seeds/seed-*")]
    assert kept == [5]
    done = cbfgate(*command, cwd=tmp_path)
    assert (done.returncode, "Resuming after 2 seeds" in done.stdout) == (1, True), done.stdout
    scenario.write_text(HEAD + HOP + "    assert False\n")
    done = cbfgate(*command, cwd=tmp_path)
    assert (done.returncode, "differs in scenarios" in done.stdout) == (2, True), done.stdout


def test_seeds_fly_on_a_cluster(tmp_path):
    (tmp_path / "test_a.py").write_text(HEAD + HOP)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **local) as cluster:
        address = cluster.scheduler_address
        with pytest.raises(InputError, match="has no workers"), dask_pool(address):
            pass
        cluster.scale(1)
        cluster.wait_for_workers(1)
        done = cbfgate("seeds", "test_a.py", "--count=1", "--scheduler", address, cwd=tmp_path)
    assert (done.returncode, "PASS: of 1 seeds, 1 pass" in done.stdout) == (0, True), done.stdout
