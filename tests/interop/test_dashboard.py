"""The page in headless Chromium. SLOTMESH_SCREENSHOTS names a directory to leave pictures in."""

import os
import re
import shutil
from pathlib import Path

import pytest
from selenium import webdriver
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys

from servers import HOST, Cluster, wait_until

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
LOOKS = {"": (1360, "light"), "-dark": (1360, "dark"), "-narrow": (400, "light")}
VIEWS = ["overview", "nodes", "keys", "timeline", "actions"]
NEEDS_OURS = "Needs slotmesh nodes"


class Page:
    def __init__(self, driver):
        self.driver = driver

    def open(self, dashboard, view="overview"):
        self.emulate(*LOOKS[""])
        self.driver.get(f"http://{dashboard.address}/#/{view}")

    def visit(self, view):
        self.click(f'nav [href="#/{view}"]')
        self.shows("nav [aria-current]", view.capitalize())

    def click(self, selector):
        def usable():
            found = self.driver.find_elements(By.CSS_SELECTOR, selector)
            return next((it for it in found if it.is_displayed() and it.is_enabled()), None)

        wait_until(selector, usable).click()

    def press(self, *keys):
        webdriver.ActionChains(self.driver).send_keys(*keys).perform()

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
        for view in VIEWS:
            self.visit(view)
            self.check_looks(f"{name}-{view}")

    def check_looks(self, name):
        """The page never scrolls sideways."""
        for suffix, (width, scheme) in LOOKS.items():
            self.emulate(width, scheme)
            assert self.evaluate("document.documentElement.scrollWidth") <= width
            if directory := os.environ.get("SLOTMESH_SCREENSHOTS"):
                self.emulate(width, scheme, self.evaluate("document.documentElement.scrollHeight"))
                self.driver.save_screenshot(Path(directory) / f"{name}{suffix}.png")
        self.emulate(*LOOKS[""])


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
    proxy = servers.proxy(cluster)
    proxy.client().mset({f"user:{n}": n for n in range(1200)})
    page.open(servers.dashboard(cluster))
    page.evaluate("window.neverReloaded = true")
    page.shows("#verdict", "Healthy")
    page.shows("#totals", "Slots served 16,384", "Nodes up 6", "Current epoch 6", "Keys 1,200")
    page.shows("#slot-map", f"Shard 1 {master.address}")
    page.click("#shading [value=keys]")
    page.shows("#map-legend", "key")
    page.shows("#charts", "Requests per second", "all nodes")
    page.visit("nodes")
    page.shows(row(replica), "replica Up up")
    page.shows("#proxies", f"{proxy.address} " if kind == "slotmesh" else NEEDS_OURS)
    page.visit("keys")
    page.shows("#large-keys", "user:" if kind == "slotmesh" else NEEDS_OURS)
    page.check_views(f"{kind}-healthy")

    page.visit("nodes")
    master.kill()
    page.shows(row(master), " FAIL")
    page.shows("#matrix", f"{master.address} 3 of 3 masters F F F F F")
    page.shows(row(replica), "master")
    epoch = replica.client().cluster("info")["cluster_my_epoch"]
    assert int(epoch) > 6
    election = (
        f"{replica.address} was elected master in place of {master.address}, at epoch {epoch}"
    )
    page.visit("overview")
    page.click("#shading [value=owner]")
    page.shows("#timeline", f"{master.address} was marked FAIL", election)
    page.shows("#totals", f"Current epoch {epoch}", "Nodes up 5")
    page.shows("#slot-map", f"Shard 1 {replica.address}")
    page.shows("#verdict", "Degraded", f"Master {replica.address} has no working replica")
    page.check_views(f"{kind}-degraded")

    master.start()
    page.shows("#verdict", "Healthy")
    page.visit("timeline")
    page.shows("#events", f"{master.address} now replicates {replica.address}", " resync")
    assert page.evaluate("window.neverReloaded")


def test_a_node_is_added_and_given_slots_from_the_page(servers, page):
    cluster = servers.cluster(2, 0)
    [newcomer] = servers.cluster_nodes(1)
    application = servers.proxy(cluster).client()
    data = {f"user:{n}": "x" * 1000 for n in range(1500)}
    application.mset(data)
    page.open(servers.dashboard(cluster), "actions")

    page.click("[data-action=add]")
    page.press(HOST, Keys.ENTER)
    page.shows("dialog", "is not HOST:PORT")
    page.press(f":{newcomer.port}", Keys.ENTER)
    page.shows("dialog", f"Introduce {newcomer.address}")
    page.press(Keys.TAB, Keys.ENTER)
    page.shows("#operation", f"Done Add {newcomer.address}")

    page.click("[data-action=rebalance]")
    page.press(Keys.TAB, "0.005", Keys.ENTER)
    page.shows("dialog", "The plan has 2 steps", f"to {newcomer.address}")
    page.check_looks("plan")
    page.click("dialog .primary")
    page.shows("#operation", "Running Rebalance by slots", "left", "Step 1 of 2")
    page.visit("overview")
    page.shows("#map-legend", f"Moving to {newcomer.address}")
    page.check_looks("moving")
    page.click("[data-cancel]")
    page.shows("#operation", "Cancelled")
    assert newcomer.client().cluster("info")["cluster_size"] == "2"

    page.visit("actions")
    page.click("[data-action=rebalance]")
    page.press(Keys.ENTER)
    page.shows("dialog", "Nothing has changed yet")
    page.click("dialog .primary")
    page.shows("#operation", "Done Rebalance by slots")
    page.visit("overview")
    page.shows("#shard-tiles", "Shard 3 5,46", newcomer.address)
    page.shows("#timeline", "Finished: Rebalance by slots", "has moved")
    assert newcomer.client().dbsize() > 400
    assert application.mget(list(data)) == list(data.values())


def test_html_in_keys_and_client_names_is_text(servers, page):
    cluster = servers.cluster(1, 0, "--slowlog-log-slower-than", 0, "--slowlog-max-len", 10_000)
    key, name = "<img src=x onerror=alert(1)>&amp;{foo}", "<img/src=x>"
    client = cluster.nodes[0].client(client_name=name)
    page.open(servers.dashboard(cluster))
    page.shows("#slot-map", "Shard 1")
    page.driver.find_element(By.ID, "key").send_keys(key)
    page.shows("#key-answer", f"{key} is in slot 12182, on Shard 1")
    page.driver.find_element(By.ID, "map").send_keys(Keys.ARROW_RIGHT, Keys.ARROW_DOWN)
    page.shows("#key-answer", "Slot 65, on Shard 1")

    for _ in range(2000):
        client.append(key, "x")
    client.config_set("slowlog-log-slower-than", -1)
    page.visit("keys")
    page.shows("#hot-keys", key)
    page.shows("#large-keys", key)
    page.shows("#slowlog", f'APPEND "{key}" x', name)
    assert page.evaluate("document.querySelector('main img')") is None


def test_an_outage_and_the_loss_of_the_dashboard(servers, page):
    cluster = servers.cluster(3, 0, "--cluster-node-timeout", 1000, kind="redis")
    dashboard = servers.dashboard(cluster)
    page.open(dashboard)
    page.shows("#slot-map", "Shard 3")

    cluster.nodes[0].client().config_set("min-replicas-to-write", 1)
    page.shows("#shard-tiles", "Refuses writes")
    cluster.nodes[0].client().config_set("min-replicas-to-write", 0)

    cluster.nodes[1].freeze()
    page.shows("#verdict", "Down", "has failed, leaving 5462 slots unserved")
    page.shows("#slot-map", "Shard 2 is down", "Not served")
    page.check_looks("down")

    dashboard.stop()
    page.shows("#verdict", "Disconnected")
    page.check_looks("disconnected")
    dashboard.start()
    page.shows("#verdict", "Down")
    page.shows("#freshness", "Updated just now")

    for node in cluster.nodes:
        node.kill()
    page.shows("#verdict", "Unreachable")

    def age():
        match = re.fullmatch(r"Updated (\d+) s ago", page.text("#freshness"))
        return int(match[1]) if match else 0

    wait_until("the data to age", lambda: age() >= 3)
    assert page.evaluate("document.querySelector('#freshness .dot').className") == "dot bad"
    page.visit("nodes")
    page.shows(row(cluster.nodes[0]), "last seen", "s ago")


def test_seeds_that_do_not_answer_are_named(servers, page):
    seed = servers.redis(start=False)
    page.open(servers.dashboard(Cluster([seed])))
    page.shows("#verdict", "Unreachable", f"{seed.address}: connection refused")
    page.shows("#blank", "No cluster found yet")
    page.shows("#freshness", "No data yet")
    page.check_looks("unreachable")


def test_a_diverged_replica_a_master_that_refuses_writes_and_a_stranger_are_shown(servers, page):
    cluster = servers.cluster(1, 1, "--enable-debug-command", "yes")
    master, replica = cluster.nodes
    page.open(servers.dashboard(cluster), "nodes")
    page.shows(row(replica), "replica Up up", "Promote")
    # The replica lacks the key that is renamed, and cannot log in to sync again.
    replica.cli("config", "set", "masterauth", "wrong")
    master.cli("debug", "populate", 1, "{b}")
    master.cli("rename", "{b}:0", "{b}renamed")
    page.shows(row(replica), "Diverged", "RENAME failed")
    assert "Promote" not in page.text(row(replica))
    master.cli("config", "set", "maxmemory", 1)
    page.shows(row(master), "Refuses writes", "maxmemory")
    page.check_looks("ailing-nodes")
    replica.kill()
    replica.command += ["--cluster-enabled", "no"]
    replica.start()
    page.shows(row(replica), "Replaced", "not in cluster mode")
