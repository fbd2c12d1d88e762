"""report.html in a real browser."""

import os
import shutil
from dataclasses import replace

import pytest
from selenium import webdriver
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.ui import WebDriverWait

from cbfgate.conducting import accept
from cbfgate.conducting.folder import RunFolder
from cbfgate.verdict.run import RunVerdict
from support import cbfgate, spoiled, store_run

NAME = '</script><img src=x onerror="document.title=1">'
FLAGS = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --window-size=1300,1600"
)


@pytest.fixture(scope="module")
def browser():
    program, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (program and driver):
        pytest.skip("needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = program
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    for flag in [*FLAGS.split(), *["--no-sandbox"] * (os.geteuid() == 0)]:
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as chrome:
        yield chrome


def test_the_report_draws_replays_and_keeps_names_as_text(browser, safe_record, tmp_path):
    record = replace(safe_record, header=safe_record.header.model_copy(update={"name": NAME}))
    first = store_run(tmp_path / "first", record)
    RunFolder(tmp_path / "second").adopt(RunVerdict.load(first), [first], accept.read(first))
    alone = shutil.copy(tmp_path / "second" / "report.html", tmp_path)
    browser.get(f"file://{alone}")
    slider = WebDriverWait(browser, 60).until(
        lambda b: b.find_element("css selector", ".replay input")
    )

    def traces(index):
        script = f"return document.querySelectorAll('.js-plotly-plot')[{index}].data"
        return {trace.get("name"): trace for trace in browser.execute_script(script)}

    assert browser.find_element("tag name", "h1").text.startswith("PASS")
    assert browser.find_element("css selector", "td a").text == NAME
    assert len(browser.find_elements("css selector", ".js-plotly-plot")) == 7
    assert {"clearance", "limit", "worst", "baseline"} <= traces(2).keys()
    assert min(traces(2)["clearance"]["y"]) == pytest.approx(traces(2)["worst"]["y"][0], abs=1e-3)
    slider.send_keys(Keys.HOME)
    assert traces(0)["vehicle"]["x"] == pytest.approx([0], abs=0.1)
    slider.send_keys(Keys.END)
    assert traces(0)["points held"]["x"] == pytest.approx([8] * 100, abs=0.1)
    assert browser.title == "cbfgate: pass"
    assert not browser.execute_script("return performance.getEntriesByType('resource')")
    assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]


def test_the_report_opens_on_both_flights_where_they_part(browser, safe_record, tmp_path):
    late = safe_record.truth["time_s"] >= 10
    moved = spoiled(safe_record, "truth", "position_ned_m", lambda p: p - [0.2, 0, 0], late)
    before, after = store_run(tmp_path / "a", safe_record), store_run(tmp_path / "b", moved)
    assert cbfgate("compare", before, after, "--out", tmp_path / "both").returncode == 0
    browser.get(f"file://{tmp_path}/both/report.html")
    WebDriverWait(browser, 60).until(lambda b: b.find_element("css selector", ".replay input"))
    script = "return [...document.querySelectorAll('.js-plotly-plot')].map((plot) => plot.data)"
    plots = [
        {trace.get("name"): trace for trace in data} for data in browser.execute_script(script)
    ]
    assert {"path", "baseline", "first difference"} <= plots[0].keys()
    (apart,) = (plot for plot in plots if "distance" in plot)
    assert apart["first difference"]["x"] == pytest.approx([10], abs=0.01)
    assert [apart["distance"]["y"][i] for i in (5, -5)] == pytest.approx([0, 0.2], abs=0.005)
    assert "Parts from the baseline, at 10.0" in browser.find_element("class name", "flight").text
    assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]
