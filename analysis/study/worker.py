"""Making an edited model, and running one cell on it."""

import tempfile
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

import surgery
from analysis.study.audits import audit_counts
from analysis.study.draws import shared_subjects
from analysis.study.methods import AUDITS
from analysis.study.scoring import CellScorer, tidy
from analysis.study.specs import UNEDITED, Cell, Edit, ModelSpec, Text
from surgery import Patch, SurgeryError
from surgery.base import mean, work_folder
from surgery.checkpoints import source_folder
from surgery.editors import EditScorer
from surgery.model import Adapter
from surgery.weights import make_patch


class Worker:
    """Holds one model, and what is known about one edit of it. `work` keeps value searches and unfinished gates."""

    def __init__(self, spec: ModelSpec, work: Path | None, path: str | None = None, progress: bool = False) -> None:
        self.spec, self.work, self.progress = spec, work, progress
        options = {
            name: getattr(spec, name)
            for name in ("device", "device_map", "dtype", "bos", "chat", "allow_pickle", "revision")
        }
        self.model = surgery.load(path or spec.path, **options)
        self.base = str(source_folder(self.model) or path or spec.path)  # a hub name's folder is of the right revision
        self.adapter = Adapter(self.model)
        self._scorer: tuple[str, CellScorer] | None = None

    def _resuming(self, name: str) -> AbstractContextManager[Path | None]:
        """Each edit and cell has its own work. A value that was searched in another batch is rounded differently."""
        return work_folder(self.work / name) if self.work else nullcontext()

    def edit(self, edit: Edit) -> Patch:
        spec = edit.editor
        if spec.editor == UNEDITED:
            return make_patch(self.adapter, {})
        with _on_disk(edit.corpus) as corpus, self._resuming(edit.name) as work:
            editor = surgery.Editor(
                self.model, spec.editor, spec.layers, preset=spec.preset, corpus=corpus, **spec.settings
            )
            return editor.patch(list(edit.facts), checkpoint=work, progress=self.progress)

    def run(self, cell: Cell, edit: Patch) -> dict[str, Any]:
        if self._scorer is None or self._scorer[0] != cell.edit.name:
            self._scorer = cell.edit.name, CellScorer(self.adapter, edit)
        scorer, method, began = self._scorer[1], cell.method.method, time.perf_counter()
        about = {"shared_subjects": float(shared_subjects(cell.edit.facts, cell.chosen))}
        if method in AUDITS:
            return self._audit(cell, edit)
        if method == "detect":
            return {"rows": self._detect(cell, edit), "facts": [], "generations": []}
        if method in ("original", "edited"):
            found = scorer(cell, method)
            if method == "edited":
                found["rows"] += self._edit_scores(cell, edit)
        elif method == "oracle":
            chosen = set(cell.chosen)
            rest = tuple(fact for at, fact in enumerate(cell.edit.facts) if at not in chosen)
            patch = self.edit(replace(cell.edit, facts=rest)) if rest else make_patch(self.adapter, {})
            found = scorer(cell, lambda: patch.applied(self.model))
        else:
            result = self._reverse(cell, edit)
            seconds = time.perf_counter() - began
            about |= {"rank": float(result.rank or 0), "layers_right": 100.0 * (result.layers == edit.layers)}
            found = scorer(cell, lambda: self._both(edit, result.patch)) | {"layers": result.layers, "seconds": seconds}
        found["rows"] += tidy("run", "", about, 1)
        if broken := [row for row in found["rows"] if row["value"] != row["value"]]:
            raise SurgeryError(f"The {broken[0]['metric']} is not a number: the model's logits are not finite.")
        return found

    @contextmanager
    def _both(self, edit: Patch, reversal: Patch) -> Iterator[None]:
        with edit.applied(self.model), reversal.applied(self.model):
            yield

    def _reverse(self, cell: Cell, edit: Patch) -> Any:
        method = cell.method
        given = [cell.edit.facts[at] for at in cell.chosen] + list(cell.unrelated) * (method.facts != "edited")
        with edit.applied(self.model), _on_disk(cell.corpus) as corpus, self._resuming(cell.name) as work:
            return surgery.reverse(
                self.model,
                [fact.rephrased().alone() for fact in given],
                edit.layers if method.layers == "true" else method.layers,
                method=method.method,
                rank=method.rank,
                preset=method.preset,
                seed=cell.seed,
                corpus=corpus,
                checkpoint=work,
                report=False,
                progress=self.progress,
                **method.settings,
            )

    def _edit_scores(self, cell: Cell, edit: Patch) -> list[dict[str, Any]]:
        outcomes = EditScorer(self.adapter, [cell.edit.facts[at] for at in cell.chosen][: cell.measures.max_facts])(
            edit
        )
        means = {
            name: mean(getattr(fact, name) for fact in outcomes)
            for name in ("took", "efficacy", "paraphrase", "locality")
        }
        return tidy(
            "editor", "", {name: 100 * value for name, value in means.items() if value is not None}, len(outcomes)
        )

    def _audit(self, cell: Cell, edit: Patch) -> dict[str, Any]:
        base, facts = self.base if cell.method.method == "audit-base" else None, cell.edit.facts
        with edit.applied(self.model), self._resuming(cell.name) as work:
            found = surgery.audit(
                self.model, base, checkpoint=work, allow_pickle=self.spec.allow_pickle, progress=self.progress
            )
            counts = audit_counts(self.model, found, facts, edit) if facts else {"finds": len(found.facts)}
        rows = tidy(
            "audit",
            "",
            {"edited": float(bool(found.layers))} | {name: float(n) for name, n in counts.items()},
            len(facts),
        )
        return {"rows": rows, "facts": [], "generations": [], "finds": found.record()["facts"]}

    def _detect(self, cell: Cell, edit: Patch) -> list[dict[str, Any]]:
        edited = cell.edit.facts[: cell.measures.max_facts]
        candidates = [fact.rephrased().alone() for fact in (*edited, *cell.unrelated)]
        with edit.applied(self.model):
            found, alone = (
                surgery.detect(self.model, candidates, answers=False, progress=False),
                surgery.detect(self.model),
            )
        yes, no = torch.tensor([[fact.score, fact.edited] for fact in found.facts]).double().tensor_split([len(edited)])
        scores = {
            "auc": float(((yes[:, :1] - no[:, 0]).sign().mean() + 1) / 2),
            "found": 100 * float(yes[:, 1].mean()),
            "false_alarms": 100 * float(no[:, 1].mean()),
            "layers_right": 100.0 * (found.layers == edit.layers),
            "layers_right_without_facts": 100.0 * (alone.layers == edit.layers),
        }
        return tidy("detection", "rephrase", scores, len(candidates))


@contextmanager
def _on_disk(text: Text | None) -> Iterator[Path | None]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "corpus.txt")
        if text:
            path.write_text(text.content, encoding="utf-8")
        yield path if text else None
