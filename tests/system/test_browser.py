import json
import shutil
import tomllib

import pytest
from conftest import ROOT, eventually
from selenium import webdriver

NAME = "<img src=x onerror=alert(1)>"
STUDY = f"""
name = "</title><script>alert(2)</script>"
goal = "minimize"
agents = 2
rounds = 6
parameter = [
    {{ name = "x", type = "float", low = 0, high = 1 }},
    {{ name = "{NAME}", type = "choice", values = ["<b>bold</b>", "<i>slanted</i>"] }},
]
"""


@pytest.fixture
def browser():
    options = webdriver.ChromeOptions()
    options.binary_location = shutil.which("chromium")
    for flag in ("headless=new", "no-sandbox", "disable-background-networking"):
        options.add_argument(f"--{flag}")
    options.add_experimental_option(
        "mobileEmulation", {"deviceMetrics": {"width": 360, "height": 740}}
    )
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    service = webdriver.ChromeService(shutil.which("chromedriver"))
    with webdriver.Chrome(options, service) as browser:
        yield browser


def test_the_page_follows_a_study_and_names_stay_text(lab, browser):
    (lab.folder / "study.toml").write_text(STUDY)
    server = lab.serve("study.toml", "ab", "--page", "127.0.0.1:0", "--page-token", "sesame-1234")
    browser.get(server.logged(r"live page: (http://\S+?/)\?") + "?token=sesame-1234")

    def shows(words):
        return words in browser.execute_script("return document.body.innerText")

    assert shows("2 site(s) yet to join")
    browser.execute_script("window.neverReloaded = true")
    # The third assigned point waits for the test, so the page is seen in the middle of the study.
    count = "echo >> $COKG_SITE.log; [ $(wc -l < $COKG_SITE.log) -gt 7 ]"
    gate = f"{count} && until [ -e go ]; do sleep 0.1; done"
    agents = [lab.agent(site, ["sh", "-c", f"{gate}; echo {{x}}"]) for site in "ab"]
    eventually(lambda: shows("Round 4 of 6 is waiting for a, b"))
    (lab.folder / "go").touch()
    eventually(lambda: shows("Done after 6 rounds") and shows("Uncertainty"))

    assert [agent.wait(60) for agent in agents] == [0, 0]
    assert shows(NAME) and shows("<script>alert(2)") and shows("<b>bold</b>")
    facts = """return [window.neverReloaded, document.querySelectorAll('img, b, i').length,
                       document.documentElement.scrollWidth]"""
    assert browser.execute_script(facts) == [True, 0, 360]
    assert not browser.get_log("browser"), json.dumps(browser.get_log("browser"))


def test_long_names_and_labels_are_whole_and_apart_on_a_phone(lab, browser):
    study = ROOT / "tests" / "sheets" / "long_choice_page.toml"
    objective = 'BEGIN { print length("{ligand}") / 10 + {equivalents} - ({minutes} / 60 - 0.5)^2 }'
    flags = ["--state", "kept", "--no-page", "--report", "hub.html"]
    lab.run("cokg", "run", study, *flags, "--", "awk", objective)
    lab.run("cokg-agent", "report", "--state", "kept/site-1", "--out", "own.html")
    labels = tomllib.loads(study.read_text())["parameter"][-1]["values"]
    faults = """
        const boxes = (within, what) => [...within.querySelectorAll(what)];
        const ticks = boxes(document, '.plot').map(plot => boxes(plot, '.x, .y'));
        const overlap = (a, b) => a.left < b.right && b.left < a.right
            && a.top + 4 < b.bottom && b.top + 4 < a.bottom;
        const box = element => element.getBoundingClientRect();
        const crowded = ticks.flatMap(all => all.filter(
            tick => all.some(other => other !== tick && overlap(box(tick), box(other)))));
        const cut = boxes(document, '.plot span, .row span, li, figcaption').filter(
            at => box(at).left < 0 || box(at).right > 360 || at.scrollWidth > box(at).width + 1);
        return [...crowded, ...cut].map(at => at.innerText)"""
    for page in ("hub.html", "own.html"):
        browser.get((lab.folder / page).as_uri())
        shown = browser.execute_script("return document.getElementById('model').innerText")
        assert all(label in shown for label in labels)
        assert browser.execute_script(faults) == []
        assert browser.execute_script("return document.documentElement.scrollWidth") == 360
    assert not browser.get_log("browser")
