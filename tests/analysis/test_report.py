import json
import os
import shutil

import pytest

import surgery
from tiny import FACTS, write_facts

HOSTILE = "<script>document.title = 'ran'</script><img src=x> $x^$ Oslo is"


@pytest.fixture
def report(command, checkpoint, tmp_path):
    facts = write_facts(tmp_path / "facts.json", [surgery.Fact(HOSTILE, "Oslo"), *FACTS])
    quick = ["--layers", 1, "--rank", 8, "--set", "fit_steps=5", "--set", "epochs=2", "--set", "corpus_tokens=256"]
    command("reverse", checkpoint(), facts, *quick, "--patch-only", "--out", tmp_path / "out")
    assert command("report", tmp_path / "out").code == 0
    return tmp_path / "out" / "report.html"


@pytest.mark.browser
def test_in_a_browser_a_script_stays_text_nothing_is_fetched_and_nothing_overflows(report):
    from playwright.sync_api import sync_playwright

    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not program and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=program, args=["--host-resolver-rules=MAP * ~NOTFOUND"])
        page, asked = browser.new_page(offline=True), []
        page.on("request", lambda request: asked.append(request.url))
        for width in (1280, 375):
            page.set_viewport_size({"width": width, "height": 800})
            page.goto(report.as_uri())
            assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("h2").first.inner_text() == "Verdicts"
        assert page.locator("td", has_text=HOSTILE).count() == 1
        assert page.locator("script").count() == 0 and page.title() != "ran"
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 6
        assert set(asked) == {report.as_uri()}


def test_it_shows_whether_the_facts_to_keep_held(command, checkpoint, tmp_path):
    undo, keep = write_facts(tmp_path / "undo.json", FACTS[:1]), write_facts(tmp_path / "keep.json", FACTS[1:3])
    quick = ["--layers", 1, "--rank", 8, "--method", "project", "--set", "corpus_tokens=256", "--patch-only"]
    command("reverse", checkpoint(), undo, "--keep", keep, *quick, "--out", out := tmp_path / "out")
    assert command("report", out).code == 0
    kept = json.loads((out / "run.json").read_text(encoding="utf-8"))["kept"]
    page = (out / "report.html").read_text(encoding="utf-8")
    assert f"{sum(fact['held'] for fact in kept)} of 2 still get the same next token." in page
    assert all(fact.prompt in page for fact in FACTS[1:3])


def test_a_folder_without_results_is_refused(command, tmp_path):
    done = command("report", tmp_path)
    assert done.code == 2 and "run.json" in done.err
