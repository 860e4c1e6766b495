import json
import os
import shutil

import pytest
from selenium import webdriver
from selenium.common import WebDriverException
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.by import By

from bcnmesh import load_scenario
from command_line import TRIO, free_ports, wait_until
from containers import require
from dashboards import alter, client_of, served
from mesh import scenario_from, simulated_rows
from shift_register import shift_register

MARKUP = "<img src=x onerror=alert(1)>"
# Other tests start containers, and Chromium drops its requests at each new interface.
NETWORK_CHANGED = "ERR_NETWORK_CHANGED"


class Page:
    """Reads through scripts, since the page replaces elements as it goes."""

    def __init__(self, driver):
        self.driver = driver
        self._log = []

    def open(self, url, width=1280):
        self.driver.set_window_size(width, 900)
        while not self._loads(url):
            self.driver.get("about:blank")

    def _loads(self, url):
        try:
            self.driver.get(url)
        except WebDriverException as error:
            if NETWORK_CHANGED not in error.msg:
                raise
            return False
        return not any(NETWORK_CHANGED in line for line in self._news())

    def _news(self):
        news = [entry["message"] for entry in self.driver.get_log("browser")]
        self._log += news
        return news

    def all(self, selector, expression="each.textContent"):
        script = f"return [...document.querySelectorAll(arguments[0])].map((each) => {expression})"
        return self.driver.execute_script(script, selector)

    def text(self, selector):
        return " ".join(self.all(selector))

    def wait_for(self, selector, text=""):
        wait_until(lambda: any(text in found for found in self.all(selector)))

    def wait_for_step(self, step):
        self.wait_for(f"#run[data-step='{step}']")

    @property
    def step(self):
        return int(self.all("#run", "each.dataset.step ?? 0")[0])

    def find(self, selector):
        return self.driver.find_element(By.CSS_SELECTOR, selector)

    def press(self, *keys):
        ActionChains(self.driver).send_keys(*keys).perform()

    def errors(self):
        self._news()
        log, self._log = self._log, []
        return [line for line in log if NETWORK_CHANGED not in line]


@pytest.fixture(scope="module")
def driver():
    browser, program = shutil.which("chromium"), shutil.which("chromedriver")
    require(browser and program, "needs chromium and chromedriver")
    options = webdriver.ChromeOptions()
    options.binary_location = browser
    flags = ["headless=new", "disable-background-networking", "disable-component-update"]
    flags += [
        "disable-gpu",
        "disable-dev-shm-usage",
        *(["no-sandbox"] if os.geteuid() == 0 else []),
    ]
    for flag in flags:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "WARNING"})
    with webdriver.Chrome(options, webdriver.ChromeService(program)) as chrome:
        yield chrome


@pytest.fixture
def page(driver):
    driver.get("about:blank")
    driver.get_log("browser")
    return Page(driver)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    path = tmp_path_factory.mktemp("page") / "run"
    rows = simulated_rows(load_scenario("paper"), path, steps=450)
    with served(path) as client:
        client.rows = rows
        yield client


def test_a_live_run_advances_and_a_killed_node_goes_down_and_comes_back(page, cli):
    scenario = [cli.write("trio.toml", TRIO), "--base-port", free_ports(5)]
    collector = cli.start("collector", *scenario, "--http", 0)
    nodes = {name: cli.start("node", *scenario, "--name", name) for name in "abc"}
    page.open(client_of(collector).url)
    page.wait_for("#status", "Waiting")
    assert page.find("#waiting").is_displayed()
    plant = cli.start("plant", *scenario, "--period", 0.1)
    page.wait_for("#status", "Running")
    first = wait_until(lambda: page.step)
    wait_until(lambda: page.step > first)
    page.wait_for(".node[data-sensor=c][data-state=up]")

    nodes["c"].process.kill()
    page.wait_for(".node[data-sensor=c][data-state=down]")
    page.wait_for(".link.is-lossy")
    page.wait_for("#figures", "down: c")
    page.wait_for("#health tbody tr:first-child", "cdown")
    page.find("#play").click()
    page.wait_for("#play", "Play")
    paused_at = page.step

    cli.start("node", *scenario, "--name", "c")
    page.wait_for("#events", "c joined")
    assert page.step == paused_at
    page.wait_for(".node[data-sensor=c][data-state=down]")
    page.find("#live").click()
    page.wait_for(".node[data-sensor=c][data-state=up]")
    page.wait_for("#health tbody tr:last-child", "cup")
    health = dict(
        zip(page.all("#health thead th"), page.all("#health tbody tr:last-child > *"), strict=True)
    )
    assert health["Restarts"] == "1"
    assert page.errors() == []

    plant.process.terminate()
    page.wait_for("#status", "Stopped")
    collector.process.terminate()
    assert collector.wait() == 0
    page.wait_for("#notice", "bcnmesh view trio-")


@pytest.mark.parametrize("file", ["graph.js", "layout.css"])
def test_a_page_that_lost_one_of_its_files_loads_again(page, stored, file):
    page.driver.execute_cdp_cmd("Network.enable", {})
    page.driver.execute_cdp_cmd("Network.setBlockedURLs", {"urls": [f"*/{file}"]})
    try:
        page.open(f"{stored.url}#step=7")
    finally:
        page.driver.execute_cdp_cmd("Network.setBlockedURLs", {"urls": []})
    loaded_by = "return performance.getEntriesByType('navigation')[0].type"
    wait_until(lambda: page.driver.execute_script(loaded_by) == "reload")
    page.wait_for_step(7)
    wait_until(lambda: page.all(".masthead", "getComputedStyle(each).display") == ["flex"])


def test_a_stored_run_is_scrubbed_by_address_key_field_slider_and_chart(page, stored):
    page.open(f"{stored.url}#step=412")
    page.wait_for_step(412)
    assert page.text("#status") == "Finished"
    page.press(Keys.ARROW_RIGHT, Keys.ARROW_RIGHT, Keys.ARROW_LEFT)
    page.wait_for_step(413)
    page.press(Keys.HOME)
    page.wait_for_step(1)
    page.press(Keys.SPACE)
    wait_until(lambda: page.step > 2)

    step = next(row.step for row in stored.rows if row.step > 100 and row.estimate != row.truth)
    page.find("#step").send_keys(Keys.CONTROL, "a", Keys.NULL, str(step), Keys.ENTER)
    page.wait_for_step(step)
    page.wait_for(".node")
    rows = [row for row in stored.rows if row.step == step]
    assert page.text("#reference .bits") == rows[0].truth
    verdicts = ["right" if row.estimate == row.truth else "wrong" for row in rows]
    assert page.all(".node", "each.dataset.verdict") == verdicts
    wait_until(lambda: page.driver.current_url.endswith(f"#step={step}"))

    page.find("#scrubber").click()
    wait_until(lambda: 220 < page.step < 230)
    before = page.step
    ActionChains(page.driver).move_to_element_with_offset(
        page.find("#error canvas"), -150, 0
    ).click().perform()
    wait_until(lambda: page.step < before)
    assert page.text("#tip").startswith(f"Step {page.step}\nmean")
    assert page.errors() == []


def test_a_node_shows_its_belief_and_sensors_can_be_chosen(page, stored):
    row = next(
        row for row in stored.rows if row.sensor == "s2" and row.estimate != row.local_estimate
    )
    page.open(f"{stored.url}#step={row.step}")
    page.wait_for(".node")
    page.find(".node[data-sensor=s1] .disc").click()
    page.wait_for("#belief-title", "Belief of s1")
    page.press(Keys.ARROW_DOWN, Keys.ENTER)
    page.wait_for("#belief-title", "Belief of s2")
    assert page.all("#belief .estimates .bits") == [row.local_estimate, row.estimate]

    page.find("#choose-all").click()
    page.press(Keys.ESCAPE)
    page.wait_for("#belief", "The mean of 1 fused belief.")
    assert page.all("#chooser input", "each.checked") == [False, True, False, False, False]
    decision = stored.calibrated(f"/api/step?step={row.step}&sensors=2")["fusion"]["decision"]
    wait_until(lambda: page.all("#candidates .bits") == decision["candidates"])
    page.find("#chooser label:nth-child(4)").click()
    page.wait_for("#belief", "The mean of 2 fused beliefs.")
    assert page.find("#download").get_attribute("href") == f"{stored.url}api/export.csv"
    assert page.errors() == []


def test_a_phone_in_either_theme(page, stored):
    page.open(stored.url, width=390)
    page.wait_for(".node")
    assert page.all("html", "each.scrollWidth <= each.clientWidth") == [True]
    looks = "[getComputedStyle(each).color, each.querySelector('#score canvas').toDataURL()]"
    (before,) = page.all("body", looks)
    page.find("#theme").click()
    (after,) = page.all("body", looks)
    assert all(one != other for one, other in zip(before, after, strict=True))
    assert page.errors() == []


def test_a_large_model_is_paged_searched_and_ranked_with_its_particles(page, tmp_path):
    rows = simulated_rows(shift_register(60), tmp_path / "run", steps=8)
    alter(
        tmp_path / "run", "UPDATE counters SET value = 6 WHERE (sensor, name) = (2, 'recoveries')"
    )

    def wait_for_listing(numbers):
        names = [f"Gene{number}" for number in numbers]
        wait_until(lambda: page.all("#timeline button") == page.all("#belief .name") == names)

    with served(tmp_path / "run") as client:
        page.open(client.url, width=390)
        wait_for_listing(range(1, 25))
        page.wait_for("#figures", "of 128")
        assert "variables right" in page.text("#figures")
        assert "1 node often lost" in page.text("#figures .is-alarm")
        assert page.all("#health tbody th") == ["s2", "s1"]
        assert "particle filter" in page.text("#candidates")
        assert page.all("html", "each.scrollWidth <= each.clientWidth") == [True]

        page.find("#later").click()
        wait_for_listing(range(25, 49))
        page.press("/", "e59, gene6")
        wait_for_listing([6, 59, 60])
        page.press("?")
        page.wait_for("#found", "1–1 of 1")
        page.press("/", Keys.HOME, "?")
        page.wait_for("#found", "No match")
        page.press(Keys.ESCAPE)
        page.find("#order [value=wrong]").click()
        wrong = [sum(row.estimate[at] != row.truth[at] for row in rows) for at in range(60)]
        wait_for_listing(sorted(range(1, 61), key=lambda number: -wrong[number - 1])[:24])
        assert page.errors() == []


def test_no_truth_names_as_text_a_new_run_and_a_lost_server(page, tmp_path):
    text = TRIO.replace('"a"', json.dumps(MARKUP)).replace('"trio"', json.dumps(MARKUP))
    simulated_rows(scenario_from(text), tmp_path / "odd", steps=9, vectors=False)
    simulated_rows(load_scenario("p53"), tmp_path / "next", steps=5, vectors=False)
    alter(tmp_path / "odd", "DELETE FROM truth")
    alter(tmp_path / "next", "UPDATE run SET outcome = 'unfinished', updated_at = '2020-01-01'")
    with served(tmp_path / "odd") as client:
        page.open(client.url)
        page.wait_for(".node title", MARKUP)
        assert page.text("h1") == page.all("#health tbody th")[0] == MARKUP
        assert len(page.all("img")) == 1
        assert page.text("#score-title") == "Agreement"
        assert "--record vectors" in page.text("#candidates")

        client.source.path = tmp_path / "next"
        page.wait_for("#status", "Stalled")
        wait_until(lambda: len(page.all(".node")) == 4)
        assert (page.step, page.text("#score-title")) == (5, "Accuracy")
        assert page.errors() == []
    page.wait_for("#status", "Disconnected")
    assert page.find("#graph").is_displayed()
