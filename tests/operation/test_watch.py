import json
import os
import subprocess
import sys
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest
from selenium.webdriver import ActionChains
from selenium.webdriver.support.wait import WebDriverWait

from pymamodels import InputError
from pymamodels.flowsheets import cstr
from pymamodels.results.files import write_report, write_runs
from pymamodels.watching.server import WatchServer
from tests.operation.browser import DRIVER, browser, wait_for, wait_for_samples, watching
from tests.operation.serving import serving

MARKUP = "<img src=x onerror=document.title='run'>"


def get(url, path, method="GET", **headers):
    connection = HTTPConnection(urlsplit(url).netloc, timeout=60)
    connection.request(method, path, headers=headers)
    with connection.getresponse() as answer:
        return answer.status, answer.read()


@pytest.fixture
def page():
    if DRIVER is None:
        assert not os.environ.get("CI"), "chromedriver is not installed."
        pytest.skip("Install Chromium and chromedriver.")
    with browser() as page:
        yield page
        assert [each for each in page.get_log("browser") if each["source"] != "network"] == []


def test_it_serves_the_page_and_its_data_and_nothing_else(tmp_path):
    (tmp_path / "notes.txt").write_text("private")
    with watching(tmp_path) as url:
        assert urlsplit(url).hostname == "127.0.0.1"
        assert json.loads(get(url, "/data")[1])["state"] == "waiting"
        assert [get(url, path)[0] for path in ("/", "/page.js", "/plotly.js")] == [200] * 3
        assert get(url, "/notes.txt")[0] == get(url, "/../notes.txt")[0] == 404
        assert get(url, "/data", "POST")[0] == 501
        assert get(url, "/data", Host="elsewhere.invalid")[0] == 403
        with pytest.raises(InputError, match="another port"):
            WatchServer(tmp_path, "127.0.0.1", urlsplit(url).port)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]


@pytest.mark.slow
def test_the_page_follows_a_live_controller_until_it_is_killed(page, tmp_path):
    (folder := tmp_path / "live").mkdir()
    with serving(cstr.STUDY.build_plant(), tmp_path / "plant", speed=30) as connection:
        words = ["operate", "cstr", connection, "--write", "--out", folder]
        with watching(folder) as url:
            page.get(url)
            wait_for(page, "state", "waiting")
            with subprocess.Popen([sys.executable, "-m", "pymamodels", *words]) as controller:
                try:
                    wait_for(page, "state", "running")
                    wait_for_samples(page, 12)
                finally:
                    controller.kill()
            wait_for(page, "state", "stopped")
            assert "heading" in page.find_element("id", "tables").text
            assert page.find_elements("css selector", "#chart .scatterlayer .trace")


@pytest.mark.slow
def test_a_message_stays_text(page, tmp_path):
    run = cstr.STUDY.run(steps=3)
    run.frame.loc[1, "message"] = MARKUP
    write_runs(tmp_path, [run], {"study": "cstr"})
    with watching(tmp_path) as url:
        page.get(url)
        wait_for(page, "samples", "3 samples")
        assert MARKUP in page.find_element("id", "tables").text
        assert not page.find_elements("css selector", "#tables img")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["report", "live page"])
def test_a_chart_offers_nothing_that_leaves_this_computer(page, tmp_path, kind):
    runs = [cstr.STUDY.run(steps=3)]
    write_runs(tmp_path, runs, {"study": "cstr"})
    report = write_report(tmp_path, runs, "cstr", "", {})
    with watching(tmp_path) as url:
        page.get(report.as_uri() if kind == "report" else url)
        buttons = WebDriverWait(page, 60).until(
            lambda _: page.find_elements("css selector", ".modebar-btn")
        )
        titles = [button.get_attribute("data-title").split()[0] for button in buttons]
        assert titles == ["Download", "Zoom", "Pan", "Autoscale", "Reset"]
        ActionChains(page).move_to_element(buttons[2]).click().perform()
        assert "active" in buttons[2].get_attribute("class")
        assert not page.find_elements("css selector", "a[href], form, iframe")
        picture = "return Plotly.toImage(document.querySelector('.js-plotly-plot'))"
        assert page.execute_script(picture).startswith("data:image/png")


@pytest.mark.slow
def test_the_browser_lets_no_script_in_a_report_send_anything(page, tmp_path):
    page.get(write_report(tmp_path, [cstr.STUDY.run(steps=3)], "cstr", "", {}).as_uri())
    send = "return fetch(arguments[0], {mode: 'no-cors'}).then(() => 'sent', () => 'refused')"
    with watching(tmp_path) as url:
        assert page.execute_script(send, url) == "refused"
    assert "Content Security Policy" in str(page.get_log("browser"))
