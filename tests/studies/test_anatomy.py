import json

from studies import anatomy


def test_the_page_holds_the_stored_figures_and_each_says_how_it_was_made():
    cells = json.loads(anatomy.FIGURES.read_text(encoding="utf-8"))["cells"]
    page = anatomy.PAGE.read_text(encoding="utf-8")
    assert anatomy.with_tables(page, cells) == page and page.count("<!-- anatomy: ") == 4
    assert all(cell["made"][part] for cell in cells.values() for part in ("commit", "versions", "processor"))


def test_a_run_measures_only_what_is_missing(tmp_path, monkeypatch):
    stored = json.loads(anatomy.FIGURES.read_text(encoding="utf-8"))
    del stored["cells"]["memit/components"]
    (file := tmp_path / "anatomy.json").write_text(json.dumps(stored), encoding="utf-8")
    monkeypatch.setattr(anatomy, "FIGURES", file)
    monkeypatch.setattr(anatomy, "gpt2", None)
    monkeypatch.setattr(anatomy, "components", lambda editor: {"editor": editor})
    cells = anatomy.measured()
    assert json.loads(file.read_text(encoding="utf-8"))["cells"] == cells
    assert cells.pop("memit/components")["editor"] == "memit" and cells == stored["cells"]
