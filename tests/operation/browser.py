"""A real browser, for the live page and the reports."""

import shutil
import threading
from contextlib import contextmanager

from selenium import webdriver
from selenium.webdriver.support.wait import WebDriverWait

from pymamodels.watching.server import WatchServer

DRIVER = shutil.which("chromedriver")


@contextmanager
def browser():
    options = webdriver.ChromeOptions()
    flags = "headless", "no-sandbox", "disable-dev-shm-usage", "disable-background-networking"
    for flag in (*flags, "window-size=1200,1000", "no-proxy-server"):
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as page:
        yield page


@contextmanager
def watching(folder):
    """Yields the page's address."""
    with WatchServer(folder, "127.0.0.1", 0) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server.url
        finally:
            server.shutdown()


def wait_for(page, name, text):
    """Until the element with this id shows `text`. A text that soon changes can be missed."""
    wait_until(page, name, lambda shown: shown == text, repr(text))


def wait_for_samples(page, least):
    """Until the page has at least so many: while a run goes on, a redraw can skip a count."""

    def enough(shown):
        return shown.endswith(" samples") and int(shown.split()[0]) >= least

    wait_until(page, "samples", enough, f"{least} or more")


def wait_until(page, name, holds, wanted):
    wait = WebDriverWait(page, 60, poll_frequency=0.02)
    wait.until(lambda _: holds(page.find_element("id", name).text), f"{name} is not {wanted}")
