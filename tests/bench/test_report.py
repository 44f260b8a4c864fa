import json
import os
import re
import shutil

import pytest
from playwright.sync_api import sync_playwright

from celltide_training.simulation.files import write_parquet
from celltide_training.simulation.scenario import Scenario
from celltide_training.sites import write_sites
from making import SPLIT, START, panel_of, rows, saved, steady, waves
from marks import needs

pytestmark = needs("chromium")
MARKUP = "</script><img src=x onerror=alert(1)><!--$style"


@pytest.fixture
def opened(cli, bundle, tmp_path):
    """Makes a report and opens it. Anything that it loads, alerts or throws is a fault."""
    faults = []
    with sync_playwright() as playwright:
        quiet = ["--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND"]
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=quiet, chromium_sandbox=os.getuid() != 0
        )
        page = browser.new_page(offline=True)
        for event in ("pageerror", "dialog", "console"):
            page.on(event, lambda fault: faults.append(fault))
        page.on("request", lambda request: request.url.endswith("report.html") or faults.append(request.url))

        def report(panel, sites=True, flags=None):
            write_parquet(tmp_path / "t.parquet", panel)
            write_sites(tmp_path / "sites.csv", panel.cells, Scenario(len(panel.cells)).coordinates())
            words = tmp_path / "t.parquet", *(flags or ["--bundle", bundle("mlp"), "--since", SPLIT])
            cli("report", *words, *["--sites", tmp_path / "sites.csv"] * sites, "--out", tmp_path / "report.html")
            page.goto((tmp_path / "report.html").as_uri())
            return page

        yield report
        browser.close()
    assert not faults


def test_the_page_shows_the_scores_and_a_name_stays_text(opened, cli, bundle, tmp_path):
    panel = panel_of(waves(9, 420), [MARKUP, *"abcdefgh"])
    page = opened(panel)
    scores = json.loads(
        cli("evaluate", saved(tmp_path / "t.csv", panel), "--bundle", bundle("mlp"), "--since", SPLIT, "--json").out
    )
    assert f"{scores['model']['nmae']:.4f}" in page.inner_text("#scores")
    assert [page.locator(f"{chart} rect").count() for chart in ("#by-step", "#by-hour")] == [2, 24]
    page.fill("#pick", "a")
    before = page.get_attribute("#curves path.truth", "d")
    page.locator("#worst").get_by_role("button", name=MARKUP).click()
    assert page.inner_text("#cell-note").startswith(MARKUP)
    assert page.get_attribute("#curves path.truth", "d") != before
    assert len(re.findall(r"[\d.]+,[\d.]+", before)) == 59
    assert page.locator("img").count() == 0
    assert "native" in page.inner_text("#benchmark")


def test_with_no_bundle_it_opens_on_the_coming_days_and_fits_a_phone(opened, cli, tmp_path):
    panel = steady()[0].before(START + (20 * 24 + 16) * 3600)
    panel.values[1, -3:] *= 0.1
    panel.values[2] *= 2
    page = opened(panel, flags=["--idle-below", 36, "--above", 150])
    assert "7d" in page.inner_text("main > section:first-child h2")
    assert [page.locator(f"{table} td button").first.inner_text() for table in ("#congested", "#unusual")] == [
        "c002",
        "c001",
    ]
    assert page.locator("#idle td:last-child").all_inner_texts() == ["\N{EN DASH}", "down", "busy"]
    plan = rows(cli("idle", tmp_path / "t.parquet", "--idle-below", 36, "--horizon", "1d", "--risk", 0.05).out)[0]
    shown_times = [time.get_attribute("datetime") for time in page.locator("#idle time").all()]
    assert shown_times == [plan[name].replace("Z", ".000Z") for name in ("start", "end")]
    assert "risk of 5%" in page.inner_text("#idle-title")
    week = rows(cli("congestion", tmp_path / "t.parquet", "--above", 150).out)
    assert page.locator("#congested td:nth-child(3)").first.inner_text() == f"{float(week[0]['steps']):.0f}"
    assert page.locator("#congested td:nth-child(2)").first.inner_text() == ">99%"
    assert "up to 4h ahead" in page.inner_text("#scores-title")
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 375


def test_tables_of_distinguished_names_fit_a_phone_sort_and_reach_every_cell(opened):
    def column(table, place):
        return page.locator(f"{table} td:nth-child({place})").all_inner_texts()

    labels = [f"Harbour{index // 3}_{index % 3 + 1}" for index in range(33)]
    names = [f"SubNetwork=ROOT,MeContext={label[:-2]},ManagedElement=1,EUtranCellFDD={label}" for label in labels]
    values = steady(len(names))[0].values
    values[4] = 0  # a cell with no score
    values[5, -3:] *= 0.1
    page = opened(panel_of(values, names), flags=["--idle-below", 36, "--above", 110])
    page.set_viewport_size({"width": 375, "height": 700})
    for table in ("#congested", "#idle", "#unusual", "#worst", "#scores"):
        assert page.eval_on_selector(table, "table => table.parentNode.scrollWidth == table.parentNode.clientWidth")
    for table in ("#congested", "#idle", "#worst"):
        page.locator(table).get_by_role("button", name="cell", exact=True).click()
        shown = column(table, 1)
        for _ in range(2):
            page.locator(f"{table}-pager").get_by_label("Next page").click()
            shown += column(table, 1)
        assert shown == labels
        assert page.locator(f"{table}-pager").get_by_label("Next page").is_disabled()
    for is_descending in (True, False):
        page.locator("#worst").get_by_role("button", name="nMAE").click()
        errors = list(map(float, column("#worst", 2)))
        assert errors == sorted(errors, reverse=is_descending)
    page.fill("#worst-pager input", "mecontext=harbour10,")
    assert sorted(column("#worst", 1)) == labels[-3:]
    page.locator("#worst").get_by_role("button", name=labels[-1]).click()
    assert page.inner_text("#cell-note").startswith(names[-1])


def test_one_cell_and_no_sites(opened):
    assert "--sites" in opened(panel_of(waves(1, 400)), sites=False).inner_text("#map-note")


def test_ten_thousand_cells_stay_under_ten_megabytes(opened, tmp_path):
    page = opened(
        panel_of(waves(10_000, 510), [f"ManagedElement={n // 3:05},EUtranCellFDD={n:05}" for n in range(10_000)])
    )
    assert (tmp_path / "report.html").stat().st_size < 10e6
    page.click("#map", position={"x": 100, "y": 100})
    page.fill("#pick", "ManagedElement=03333,EUtranCellFDD=09999")
    assert "09999: nMAE" in page.inner_text("#cell-note")
