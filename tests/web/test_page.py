"""The web page in headless Chromium, against the real server on a thread of this process."""

import csv
import os
import shutil
import threading
import time
from contextlib import ExitStack
from unittest.mock import patch

import httpx
import pytest
from playwright.sync_api import expect, sync_playwright

from stream_valuer import Valuer
from stream_valuer.engine.engine import Engine
from stream_valuer.service.backends import Embedded
from stream_valuer.service.jobs import bind, http_job, url_of
from stream_valuer.settings import JournalSettings, ServeSettings
from stream_valuer.store.entries import Lag
from stream_valuer.web.app import make_app
from stream_valuer.web.metrics import Metrics
from tests.support import topics
from tests.support.processes import wait_for

MARKUP = '<img src=x onerror="document.title=1"><b>&amp;'
ODD_IDS = [MARKUP, "a/b/../c/", "/50% é?#+", "long" * 60]
IDS = [*ODD_IDS, *(f"doc-{row}" for row in range(len(ODD_IDS), 300))]
DAYS = ["2024-01-30", "2024-01-31", "2024-02-01"]
OFFLINE = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
]


class Site:
    """Unlike a worker's process, this lets a test reach the engine."""

    def __init__(self, folder, journal=None, **settings):
        self.engine, self._port = Engine(folder, journal), 0
        self._app = make_app(Embedded(self.engine), Metrics(), ServeSettings(**settings))
        self.start()
        headers = {"Authorization": f"Bearer {settings.get('token')}"}
        self.http = httpx.Client(base_url=self.url, headers=headers, timeout=120, trust_env=False)

    def start(self):
        listener, self._stopping = bind("127.0.0.1", self._port), threading.Event()
        self.url, self._port = url_of(listener), listener.getsockname()[1]
        self._thread = threading.Thread(target=http_job(self._app, listener), args=[self._stopping])
        self._thread.start()

    def stop(self):
        self._stopping.set()
        self._thread.join()

    def close(self):
        self.http.close()
        self.stop()
        self.engine.close()

    def get(self, path, **parameters):
        return self.http.get(f"/v1/{path}", params=parameters).raise_for_status().json()

    def post(self, path, body=None):
        self.http.post(f"/v1/{path}", json=body).raise_for_status()


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if path is None:
        is_ci = os.environ.get("CI", "").lower() == "true"
        (pytest.fail if is_ci else pytest.skip)("The page's tests need `chromium` on PATH.")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=OFFLINE)


@pytest.fixture
def visit(browser):
    """Opens a site. A script's error, a breach of the policy or an outside request fails."""
    faults = []

    def visit(site, **options):
        page = stack.enter_context(browser.new_context(**options)).new_page()
        page.on("pageerror", faults.append)
        page.on("console", lambda line: "Failed to load" in line.text or faults.append(line.text))
        page.on("request", lambda each: site.url in each.url or faults.append(each.url))
        page.goto(site.url)
        return page

    with ExitStack() as stack:
        yield visit
    assert not faults


@pytest.fixture
def serve(tmp_path):
    """Serves the store in `tmp_path`."""

    def serve(**settings):
        site = Site(tmp_path, **settings)
        stack.callback(site.close)
        return site

    with ExitStack() as stack:
        yield serve


@pytest.fixture(scope="module")
def site(tmp_path_factory, sample):
    """Two settled days and a live one. Tests must leave its values alone."""
    folder = tmp_path_factory.mktemp("store")
    owners = [[MARKUP, "analyst", "Ann"][row % 3] for row in range(300)]
    texts = [f"{MARKUP} text {row}" for row in range(300)]
    with sample.store(folder, ids=IDS, owners=owners, texts=texts, analyst=True) as valuer:
        sample.feed(valuer, slice(45), times=[DAYS[0]] * 25 + [DAYS[1]] * 20)
        valuer.settle()
        sample.feed(valuer, slice(45, None), times=[DAYS[2]] * 15)
        valuer.delete_document("doc-299")
    site = Site(folder)
    yield site
    site.close()


def return_to(page):
    """Coming back to the tab refreshes it at once."""
    page.evaluate("document.dispatchEvent(new Event('visibilitychange'))")


def ids(listing):
    return [row["id"] for row in listing["values"]]


def numbers(cells):
    return [float(text.replace("\N{MINUS SIGN}", "-")) for text in cells.all_text_contents()]


def saved(page, button):
    with page.expect_download() as download:
        page.get_by_role("button", name=button).click()
    with download.value.path().open(newline="", encoding="utf-8-sig") as file:
        return {row["id"]: float(row["total"]) for row in csv.DictReader(file)}


def test_the_page_shows_what_the_api_says(visit, site):
    page = visit(site)
    expect(page.locator("#payouts tbody tr")).to_have_count(4)
    expect(page.locator("#health")).to_have_text("Healthy")
    for text in ("Queries60", "75%15 live · 0 sealed", "2993 owners · 1 deleted"):
        expect(page.locator("#stream")).to_contain_text(text)
    for panel, route in (("valuable", "values"), ("harmful", "harmful")):
        rows = site.get(route, limit=6)["values"]
        expect(page.locator(f"#{panel} .id")).to_have_text([row["id"] for row in rows])
        expect(page.locator(f"#{panel} .excerpt")).to_have_text([row["text"] for row in rows])
        shown = numbers(page.locator(f"#{panel} td .value"))
        assert shown == pytest.approx([row["value"] for row in rows], rel=0.005)
    owners = site.get("owners")
    expect(page.locator("#owners .name")).to_have_text([row["id"] for row in owners["owners"]])
    analyst = numbers(page.locator("#owners footer .value"))
    assert analyst == pytest.approx([owners["analyst"]], rel=0.005)
    for sign in ("negative", "positive"):
        slots = page.locator(f".slot:has(.{sign})")
        counts = slots.evaluate_all("slots => slots.map((slot) => parseInt(slot.title))")
        assert sum(counts) == site.get("distribution")[sign]
    for path in ("/", "/static/index.html"):
        assert "default-src 'none'" in site.http.get(path).headers["content-security-policy"]


def test_verdicts_lead_and_a_document_explains_itself(visit, site):
    page, overview = visit(site), site.get("distribution")
    expect(page.locator("#advice")).to_have_text(overview["advice"])
    expect(page.locator("#verdicts .figure")).to_have_text(
        [*map(str, overview["verdicts"].values())]
    )
    [row] = site.get("harmful", limit=1)["values"]
    expect(page.locator("#harmful .verdict").first).to_have_text(row["verdict"])
    ranges = site.get("payouts", budget=1000)["payouts"]
    expect(page.locator("td.range")).to_have_text(
        [
            f"{each['amount_low']} to {each['amount_high']}"
            if each["amount_low"]
            else "\N{EN DASH}"
            for each in ranges
        ]
    )
    page.locator("#harmful .id").first.click()
    why = site.get(f"explain/{row['id']}")
    expect(page.locator(".summary")).to_have_text(why["summary"])
    shown = numbers(page.get_by_label("Queries that cost it most").locator(".value"))
    assert shown == pytest.approx([each["value"] for each in why["worst_queries"]], rel=0.005)
    assert len(shown) == 3


def test_odd_ids_open_by_keyboard_and_fit_a_narrow_screen(visit, site):
    page = visit(site, viewport={"width": 320, "height": 640}, color_scheme="dark")
    dialog, search = page.get_by_role("dialog"), page.get_by_label("Find a document")
    for row, name in enumerate(ODD_IDS):
        search.fill(name[:4] if row else "&AMP; text 0")
        expect(page.locator("#matches .id")).to_have_text([name])
        page.locator("#matches .id").press("Enter")
        expect(dialog.get_by_role("heading", level=2)).to_have_text(name)
        expect(dialog.locator(".passage")).to_have_text(f"{MARKUP} text {row}")
        expect(dialog.get_by_label("History").locator("td.main")).to_have_text(DAYS[::-1])
        assert dialog.evaluate("box => box.scrollWidth <= box.clientWidth")
        page.keyboard.press("Escape")
        expect(page.locator("#matches .id")).to_be_focused()
        assert page.evaluate("document.documentElement.scrollWidth") <= 320
    expect(page.locator("main img, main b, dialog img, dialog b")).to_have_count(0)
    search.fill("nobody")
    expect(page.locator("#matches")).to_contain_text("No id or text matches that.")
    search.fill("doc-299")
    search.press("Enter")
    expect(dialog).to_contain_text("This document is deleted.")
    expect(page.locator("#matches .tag")).to_have_text("deleted")


def test_the_last_period_is_included_everywhere(visit, site):
    page, coverage = visit(site), "Over {} queries"
    first, last = page.get_by_label("From"), page.get_by_label("Up to and including")
    for select, period, n_queries in (
        (last, "2024-01", 45),
        (first, DAYS[2], 15),  # later than the last one, which gives way
        (last, DAYS[1], 45),
        (first, DAYS[1], 20),
    ):
        select.select_option(period)
        expect(page.locator("#coverage")).to_contain_text(coverage.format(n_queries))
    span = {"since": DAYS[1], "until": DAYS[2]}
    expect(page.locator("#payouts")).to_contain_text("split over 20 queries")
    page.locator("#valuable").get_by_label("Next page").press("Enter")
    second = site.get("values", offset=6, limit=6, **span)
    expect(page.locator("#valuable .id")).to_have_text(ids(second))
    for button, route in (("Download CSV", "values"), ("Owners CSV", "owners")):
        rows = site.get(route, limit=300, **span)[route]
        assert saved(page, button) == {row["id"]: row["total"] for row in rows}
    page.locator("#valuable .id").first.click()
    expect(page.get_by_label("History").locator("td.main")).to_have_text([DAYS[1]])


def test_the_calculator_splits_a_budget_or_says_why_not(visit, site):
    page = visit(site)
    page.get_by_label("Budget").fill("12,50")
    page.keyboard.press("Enter")
    expect(page.locator("#payouts .problem")).to_contain_text("budget must be an amount")
    expect(page.locator("#payouts table")).to_be_hidden()
    page.get_by_label("Budget").fill("900.01")
    page.get_by_role("combobox", name="Negative values").select_option("affine")
    page.get_by_label("Shared equally").fill("100")
    for by in ("auto", "document"):
        page.locator("[name=by]").select_option(by)
        page.get_by_role("button", name="Split").click()
        split = site.get("payouts", budget="900.01", by=by, rule="affine", base=100, limit=10)
        expect(page.locator("td.amount")).to_have_text([row["amount"] for row in split["payouts"]])
        expect(page.locator("#payouts .tag")).to_have_text("analyst")
    expect(page.locator("#payouts .problem")).to_be_hidden()


def test_a_token_opens_an_empty_store_which_then_fills_by_itself(visit, serve, tmp_path, sample):
    sample.store(tmp_path, owners=["Ann", "Bo"] * 150, semivalue="loo").close()
    site, addresses = serve(token="full-secret", read_token="read-secret"), []
    page = visit(site)
    page.on("request", lambda request: addresses.append(request.url))
    for token, answer in (("wrong", "did not accept"), ("read-secret", "No queries yet")):
        expect(page.get_by_label("Token")).to_be_focused()
        page.keyboard.type(f"{token}\n")
        expect(page.get_by_text(answer)).to_be_visible()
    page.reload()
    expect(page.locator("#empty")).to_contain_text(f"send queries.jsonl --url {site.url}")
    site.post("queries", sample.queries())
    expect(page.locator("#valuable .id")).to_have_text(ids(site.get("values", limit=6)))
    expect(page.locator("#empty:visible, #owners:visible, .excerpt")).to_have_count(0)
    expect(page.locator("#stream")).to_contain_text("This game values no owners")
    assert len(saved(page, "Download CSV")) == 300
    assert "secret" not in page.url + "".join(addresses)
    assert page.evaluate("localStorage.length + document.cookie.length") == 0
    page.get_by_role("button", name="Forget token").click()
    expect(page.locator("#health")).to_have_text("Locked")


def test_a_refresh_keeps_focus_and_input_and_rests_when_idle(visit, serve, tmp_path, sample):
    with sample.store(tmp_path) as valuer:
        sample.feed(valuer, slice(40))
    site = serve()
    page, before = visit(site), ids(site.get("values", limit=6))
    expect(page.locator("#payouts")).to_contain_text("split over 40 queries")
    site.post("queries", sample.queries()[40:])
    after = ids(site.get("values", limit=6))
    climber = next(name for name in before if name in after[: before.index(name)])
    page.get_by_label("Budget").fill("12,")
    button = page.locator(f"#valuable [data-document='{climber}']")
    button.focus()
    return_to(page)
    expect(page.locator("#payouts")).to_contain_text("1,000.00 is split over 60 queries")
    expect(page.locator("#valuable .id")).to_have_text(after)
    expect(button).to_be_focused()
    expect(page.get_by_label("Budget")).to_have_value("12,")

    def asks_only_for_the_status():
        asked.clear()
        for _ in range(3):
            with page.expect_response(lambda response: "readyz" in response.url):
                return_to(page)
            page.wait_for_timeout(50)
        return set(asked) == {"/v1/status", "/readyz"}

    asked = []
    page.on("request", lambda request: asked.append(httpx.URL(request.url).path))
    wait_for(asks_only_for_the_status, explain=lambda: asked)


def test_trouble_is_shown_and_passes(visit, serve, tmp_path, sample):
    sample.store(tmp_path).close()
    site = serve(journal=JournalSettings(segment_queries=20, journal_limit_mb=1e-6))
    site.post("queries", sample.queries())
    with patch("time.time", return_value=time.time() - 600):
        site.engine.pipeline.take_records(topics.partition("t:1"), [], 1)
    site.engine.replication.report_lag(Lag({"t:0": 1234}, ("t:0", "t:1", "t:2")))
    status, page = site.get("status"), visit(site)
    expect(page.locator("#warnings li")).to_have_text(status["warnings"])
    assert len(status["warnings"]) == 2
    for text in (f"{status['sealed_queries']} sealed", "Lag1,234", "as of 10 min ago"):
        expect(page.locator("#stream")).to_contain_text(text)
    expect(page.locator("#payouts table")).to_be_visible()
    for event, health, trouble in (
        (site.stop, "Unreachable", "What you see is from"),
        (site.engine.stopping.set, "Unreachable", "does not answer"),
        (site.start, "Not ready", "The worker is stopping."),
        (site.engine.stopping.clear, "Healthy", ""),
    ):
        event()
        return_to(page)
        expect(page.locator("#health")).to_have_text(health)
        expect(page.locator("#trouble")).to_contain_text(trouble)
    expect(page.locator(".problem:visible")).to_have_count(0)


def test_refusals_appear_in_place(visit, serve, tmp_path):
    """On a corpus with no labels, whose first query finds nothing relevant."""
    Valuer.create(tmp_path, [[1], [2]], ids=["a", ".."], index="flat", keep_periods=1).close()
    site = serve()
    site.post("queries", {"vector": [0], "relevant": {"a": 0}, "time": DAYS[1]})
    page = visit(site)
    expect(page.locator("#payouts .problem")).to_contain_text("No value is positive")
    expect(page.locator("#harmful")).to_contain_text("No document has a negative value.")
    expect(page.locator("#signs")).to_contain_text("2 zero")
    page.get_by_role("button", name="..").click()
    expect(page.locator("dialog .problem")).to_contain_text("A browser cannot ask")
    page.keyboard.press("Escape")
    page.get_by_label("From").select_option(DAYS[1])
    site.post("queries", {"vector": [0], "relevant": ["a"], "time": DAYS[2]})
    site.post("settle")
    return_to(page)
    expect(page.locator("#results > .problem")).to_contain_text("since falls inside 2024-01")
    page.get_by_role("button", name="Download CSV").click()
    expect(page.locator("#download-problem")).to_contain_text("since falls inside 2024-01")
    page.get_by_label("From").select_option("2024-01")
    expect(page.locator("td.amount")).to_have_text(["1,000.00", "0.00"])


def test_sampled_values_carry_their_standard_errors(visit, serve, tmp_path, sample):
    with sample.store(tmp_path, weights="distance", method="sampled", sample_epsilon=0.3) as valuer:
        sample.feed(valuer, slice(3))
    site = serve()
    page, rows = visit(site), site.get("values", limit=6)["values"]
    expect(page.locator("#valuable")).to_contain_text("These values are sampled")
    texts = page.locator("#valuable .stderr").all_text_contents()
    shown = [float(text.removeprefix(" ± ")) for text in texts]
    assert shown == pytest.approx([row["stderr"] for row in rows], rel=0.005)


def test_a_split_among_very_many_waits_for_the_button(visit, serve, tmp_path):
    with Valuer.create(tmp_path, [[row] for row in range(10_001)], index="flat") as valuer:
        valuer.add_queries([[0]], relevant=[["0"]])
    page = visit(serve())
    expect(page.locator("#payout-hint")).to_contain_text("There are 10,001 payees.")
    expect(page.locator("td.amount")).to_have_count(0)
    page.get_by_role("button", name="Split").click()
    expect(page.locator("td.amount").first).to_have_text("1,000.00")
