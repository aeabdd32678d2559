"""The figures and the picture of docs/analysis.md, on the edits that two studies have stored.

python studies/smollm2_analysis.py COUNTERFACT_STUDY_FOLDER 1000_STUDY_FOLDER
"""

import sys
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

import analysis
import surgery
from analysis.study.config import read_config
from analysis.study.folder import Folder

HERE = Path(__file__).parent
CORPUS = HERE.parent / "data" / "factbook_backgrounds.txt"
SAMPLE = 6


def stored(config: str, folder: str, editor: str) -> tuple[Any, surgery.Patch]:
    edit = next(cell.edit for cell in read_config(HERE / config).cells if cell.edit.editor.editor == editor)
    return edit, surgery.Patch.load(Folder(folder).edit_file(edit.name))


def show(title: str, result: object) -> None:
    print(f"\n## {title}\n{result}", flush=True)


def one_model(model: Any, folder: str) -> None:
    edit, patch = stored("smollm2-counterfact.toml", folder, "rome")
    facts = list(edit.facts[:50])
    given, work = [fact.rephrased().alone() for fact in facts], Path(folder) / "work"
    figure = Figure(figsize=(10, 3.6), layout="constrained")
    left, right = figure.subplots(1, 2)
    with patch.applied(model):
        share = analysis.update_share(model, patch).table
        show("The update inside the top components", share[share["rank"].isin([16, 64, 128, 256])])
        flow = analysis.component_flow(model, facts, 5)
        show("Output through the top components", flow.table[flow.table["rank"].isin([16, 64, 128, 256])])
        flow.plot(left)
        for name, options in (("released", {"preset": "released", "epochs": 10}), ("default", {})):
            result = surgery.reverse(model, given, 5, corpus=CORPUS, checkpoint=work, report=False, **options)
            sparsity = analysis.gate_sparsity(result)
            show(f"Sparsity, {name} gates, rank {result.rank}", sparsity)
            print("The top tenth of the neurons:", sparsity.neurons["cumulative"][len(sparsity.neurons) // 10])
        pruning = analysis.pruning_curve(model, result, facts[:25], (1, 3, 10, 30, 100))
        show("Pruning the default gates", pruning)
        pruning.plot(right)
        figure.savefig(HERE.parent / "docs" / "where-edits-live.png", dpi=110)

        forecast = analysis.forecast(model, facts[:20], 5, CORPUS)
        results = analysis.reverse_each(model, given[:SAMPLE], 5, rank=result.rank, corpus=CORPUS)
        measured = analysis.interference(model, facts[:20], results)
        show("Overlap", analysis.gate_overlap(results))
        show("Interference", measured.table.drop(columns="subject").mean())
        show("The forecast", forecast.check(measured))
        show("Smallest principal angles", analysis.key_angles(model, facts[:20], 5).table.describe())


def by_count(model: Any, folder: str) -> None:
    edit, most = stored("smollm2-1000.toml", folder, "memit")
    editor = surgery.Editor(model, "memit", corpus=CORPUS.with_name("wikitext2_test_raw.txt"), **edit.editor.settings)
    patches = {count: editor.patch(edit.facts[:count], checkpoint=Path(folder) / "work") for count in (10, 100)}
    light = {"rank": 64, "fit_steps": 60, "epochs": 0, "corpus": CORPUS}
    show("By the number of edits", analysis.separability_scaling(model, edit.facts, patches | {1000: most}, 4, **light))


if __name__ == "__main__":
    smollm2 = surgery.load("smollm2-135m")
    one_model(smollm2, sys.argv[1])
    by_count(smollm2, sys.argv[2])
