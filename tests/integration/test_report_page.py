"""report.html in a real browser."""

import os
import re
import shutil
from dataclasses import replace

import pytest
from selenium import webdriver
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.ui import WebDriverWait

from cbfgate import judge
from cbfgate.conducting import accept
from cbfgate.conducting.folder import RunFolder
from cbfgate.record.data import Hazard
from cbfgate.report.html import to_html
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


def drawn(browser):
    """Waits for the open flight's charts, and returns its slider."""
    WebDriverWait(browser, 60).until(
        lambda b: b.find_elements("css selector", ".js-plotly-plot")[7:]
    )
    return browser.find_element("css selector", ".replay input")


def test_the_report_draws_replays_and_keeps_names_as_text(browser, safe_record, tmp_path):
    record = replace(safe_record, header=safe_record.header.model_copy(update={"name": NAME}))
    first = store_run(tmp_path / "first", record)
    RunFolder(tmp_path / "second").adopt(RunVerdict.load(first), [first], accept.read(first))
    alone = shutil.copy(tmp_path / "second" / "report.html", tmp_path)
    browser.get(f"file://{alone}")
    slider = drawn(browser)

    def traces(index):
        script = f"return document.querySelectorAll('.js-plotly-plot')[{index}].data"
        return {trace.get("name"): trace for trace in browser.execute_script(script)}

    assert browser.find_element("tag name", "h1").text.startswith("PASS")
    assert NAME in browser.find_element("css selector", ".flight h2").text
    assert {"clearance", "limit", "worst", "baseline"} <= traces(3).keys()
    assert min(traces(3)["clearance"]["y"]) == pytest.approx(traces(3)["worst"]["y"][0], abs=1e-3)
    slider.send_keys(Keys.HOME)
    assert traces(0)["aircraft"]["x"] == pytest.approx([0], abs=0.1)
    slider.send_keys(Keys.END)
    assert traces(0)["points seen"]["x"] == pytest.approx([8] * 100, abs=0.1)
    assert browser.title == "cbfgate: pass"
    assert not browser.execute_script("return performance.getEntriesByType('resource')")
    assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]


def test_the_report_opens_on_both_flights_where_they_part(browser, safe_record, tmp_path):
    late = safe_record.truth["time_s"] >= 10
    moved = spoiled(safe_record, "truth", "position_ned_m", lambda p: p - [0.2, 0, 0], late)
    before, after = store_run(tmp_path / "a", safe_record), store_run(tmp_path / "b", moved)
    assert cbfgate("compare", before, after, "--out", tmp_path / "both").returncode == 0
    browser.get(f"file://{tmp_path}/both/report.html")
    drawn(browser)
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


def test_on_a_phone_the_card_leads_to_the_worst_moment_of_a_failure(browser, safe_record, tmp_path):
    during = abs(safe_record.truth["time_s"] - 9) < 0.05
    near = spoiled(safe_record, "truth", "position_ned_m", [7.6, 0, -2], during)
    flights = [
        judge(record).model_copy(
            update={"name": name, "hazard": Hazard(what="gusts", level=level, unit="m/s")}
        )
        for name, level, record in (("calm", 1, safe_record), (NAME, 6, near))
    ]
    run = RunVerdict.load(store_run(tmp_path / "run", safe_record)).with_flights(flights, [])
    (tmp_path / "page.html").write_text(to_html(run, {NAME: near}.get, None))
    phone = {"width": 390, "height": 800, "deviceScaleFactor": 1, "mobile": True}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
    browser.get(f"file://{tmp_path}/page.html")

    def texts(selector):
        return [e.text for e in browser.find_elements("css selector", selector) if e.is_displayed()]

    assert browser.execute_script("return [document.body.scrollWidth, !!window.Plotly]") == [
        390,
        False,
    ]
    assert texts("h1")[0].startswith("FAIL. Do not flash")
    assert texts(".tile a") == ["✔ 1 m/s", "▲ 6 m/s"]
    assert texts("#table td:first-child") == [NAME, "calm"]
    for order in ([NAME, "calm"], ["calm", NAME]):
        browser.find_element("xpath", "//button[.='clearance (m)']").click()
        assert texts("#table td:first-child") == order
    browser.find_element("css selector", "option[value=near]").click()
    assert texts("#table td:first-child") == [NAME]
    browser.find_element("id", "search").send_keys("calm")
    assert texts("#table td:first-child") == []

    browser.find_element("css selector", ".tile .near").click()
    drawn(browser)
    assert re.match(
        r"9\.0 s, the worst moment.* The pilot asked for .* allowed", texts("output")[0]
    )
    script = "return document.querySelector('.js-plotly-plot').data[2].x"
    assert browser.execute_script(script) == pytest.approx([7.6], abs=0.05)
    browser.find_element("css selector", ":target .back").click()
    assert texts(".flight") == []
    assert not [entry for entry in browser.get_log("browser") if entry["level"] == "SEVERE"]
