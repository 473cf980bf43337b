"""The page in headless Chromium. SLOTMESH_SCREENSHOTS names a directory to leave pictures in."""

import os
import shutil
from pathlib import Path

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By

from servers import Cluster, wait_until

CHROMIUM_FLAGS = [
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-dev-shm-usage",
    "--hide-scrollbars",
]
VIEWS = {"": (1360, "light"), "-dark": (1360, "dark"), "-narrow": (400, "light")}


class Page:
    def __init__(self, driver):
        self.driver = driver

    def open(self, dashboard):
        self.emulate(*VIEWS[""])
        self.driver.get(f"http://{dashboard.address}/")

    def evaluate(self, expression, *args):
        return self.driver.execute_script(f"return {expression}", *args)

    def text(self, selector):
        text = self.evaluate("document.querySelector(arguments[0])?.innerText ?? ''", selector)
        return " ".join(text.split())

    def shows(self, selector, *texts):
        try:
            wait_until(f"{texts}", lambda: all(text in self.text(selector) for text in texts))
        except TimeoutError:
            pytest.fail(f"{selector} lacks {texts}: {self.text('body')}")

    def emulate(self, width, scheme, height=600):
        size = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
        self.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", size)
        features = [{"name": "prefers-color-scheme", "value": scheme}]
        self.driver.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": features})

    def check_views(self, name):
        """No view scrolls sideways."""
        for suffix, (width, scheme) in VIEWS.items():
            self.emulate(width, scheme)
            assert self.evaluate("document.documentElement.scrollWidth") <= width
            if directory := os.environ.get("SLOTMESH_SCREENSHOTS"):
                self.emulate(width, scheme, self.evaluate("document.documentElement.scrollHeight"))
                self.driver.save_screenshot(Path(directory) / f"{name}{suffix}.png")
        self.emulate(*VIEWS[""])


@pytest.fixture(scope="module")
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in CHROMIUM_FLAGS + (["--no-sandbox"] if os.geteuid() == 0 else []):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    with webdriver.Chrome(options, webdriver.ChromeService(shutil.which("chromedriver"))) as driver:
        yield driver


@pytest.fixture
def page(browser):
    yield Page(browser)
    browser.get("about:blank")
    assert [entry for entry in browser.get_log("browser") if entry["source"] != "network"] == []


def row(node):
    return f'tr[data-addr="{node.address}"]'


@pytest.mark.parametrize("kind", ["redis", "slotmesh"])
def test_a_failover_appears_without_a_reload(servers, page, kind):
    cluster = servers.cluster(3, 1, "--cluster-node-timeout", 2000, kind=kind)
    master, replica = cluster.nodes[0], cluster.nodes[3]
    cluster.nodes[0].cli("-c", stdin="".join(f"SET user:{n} {n}\n" for n in range(1200)))
    page.open(servers.dashboard(cluster))
    page.evaluate("window.neverReloaded = true")
    page.shows("#verdict", "Healthy")
    page.shows("#totals", "Slots served 16,384", "Nodes up 6", "Current epoch 6", "Keys 1,200")
    page.shows("#slot-map", f"Shard 1 {master.address}")
    page.shows(row(replica), "replica", "Up")
    page.check_views("before")

    master.kill()
    page.shows(row(master), " FAIL")
    page.shows(row(replica), "master")
    epoch = replica.client().cluster("info")["cluster_my_epoch"]
    assert int(epoch) > 6
    election = (
        f"{replica.address} was elected master in place of {master.address}, at epoch {epoch}"
    )
    page.shows("#timeline", f"{master.address} was marked FAIL", election)
    page.shows("#totals", f"Current epoch {epoch}", "Nodes up 5")
    page.shows("#slot-map", f"Shard 1 {replica.address}")
    page.shows("#verdict", "Degraded", f"Master {replica.address} has no working replica")
    page.check_views("after")

    master.start()
    page.shows("#verdict", "Healthy")
    page.shows("#timeline", f"{master.address} now replicates {replica.address}")
    assert page.evaluate("window.neverReloaded")


def test_an_outage_and_a_key_named_with_html(servers, page):
    cluster = servers.cluster(3, 0, "--cluster-node-timeout", 1000, kind="redis")
    dashboard = servers.dashboard(cluster)
    page.open(dashboard)
    page.shows("#slot-map", "Shard 3")
    key = "<img src=x>&amp;{foo}"
    page.driver.find_element(By.ID, "key").send_keys(key)
    page.shows("#key-answer", f"{key} is in slot 12182, on Shard 3")
    assert page.evaluate("document.querySelector('main img')") is None

    cluster.nodes[1].freeze()
    page.shows("#verdict", "Down", "leaving 5462 slots unserved")
    page.shows("#slot-map", "Shard 2 is down", "Not served")
    page.check_views("down")

    dashboard.stop()
    page.shows("#verdict", "Disconnected")
    page.check_views("disconnected")
    dashboard.start()
    page.shows("#verdict", "Down")


def test_seeds_that_do_not_answer_are_named(servers, page):
    seed = servers.redis(start=False)
    page.open(servers.dashboard(Cluster([seed])))
    page.shows("#verdict", "Unreachable", f"{seed.address}: connection refused")
    page.check_views("unreachable")
