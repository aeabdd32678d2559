"""What is measured, by table."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from benchmarks.machine import processor
from studies.results import measures
from studies.results.derived_models import DERIVATIONS
from studies.results.edited_models import DISTILGPT2, GEMMA, GPT2, MODELS, ROOT, SMOLLM2, Edited
from surgery.base.files import digest, write_text

MEASURED = Path(__file__).with_name("measured")


@cache
def code_digest(audits: bool) -> str:
    """Names the code that measures, so that no cell is reported once that has changed."""
    unused = {"cli", "report"} | (set() if audits else {"discovery"})
    own = (Path(__file__).with_name(f"{name}.py") for name in ("measures", "edited_models", "derived_models"))
    files = [file.relative_to(ROOT) for file in (*ROOT.glob("surgery/**/*.py"), *ROOT.glob("analysis/**/*.py"), *own)]
    return digest([(ROOT / file).read_text(encoding="utf-8") for file in sorted(files) if not unused & {*file.parts}])


@dataclass(frozen=True)
class Cell:
    """One measurement. Its file also says which code and which processor made it."""

    measure: Callable[..., dict[str, Any]]
    given: dict[str, Any]
    label: str = ""

    @property
    def file(self) -> Path:
        return MEASURED / f"{self.measure.__name__}-{digest(self.given)}.json"

    @property
    def is_current(self) -> bool:
        return self.file.exists() and self._stored()["code"] == self._code

    @property
    def result(self) -> dict[str, Any]:
        if not self.is_current:
            raise NotMeasuredError
        return self._stored()

    def run(self) -> None:
        made = {"version": 1, "code": self._code, "processor": processor(), "given": repr(self.given)}
        write_text(self.file, json.dumps(made | self.measure(**self.given)) + "\n")

    @property
    def _code(self) -> str:
        return code_digest("audit" in self.measure.__name__)

    def _stored(self) -> dict[str, Any]:
        return json.loads(self.file.read_text(encoding="utf-8"))


class NotMeasuredError(Exception):
    """The present code has not measured a cell."""


def _reversals(edited: Edited, *labels: str) -> list[Cell]:
    options: dict[str, dict[str, Any]] = {
        "no base": {},
        "`--keep`": {"keep": True},
        "`--base`": {"base": edited.model},
        "oracle": {"oracle": True},
    }
    return [Cell(measures.reversal, {"edited": edited, **options[label]}, label) for label in labels or options]


def _audits(models: list[Edited], label: str) -> list[Cell]:
    return [Cell(measures.audit, {"edited": one, "with_base": base}, label) for one in models for base in (False, True)]


EDITORS = ("rome", "simie", "memit", "alphaedit")
HUNDRED = [Edited(GPT2, editor, 0, 100) for editor in EDITORS]
TWENTY = [Edited(model, editor, 0, 20) for model in MODELS for editor in ("rome", "memit")]
_DEPTHS = {GPT2: (2, 3, 5, 7), SMOLLM2: (3, 5, 9, 13), GEMMA: (2, 4, 5, 7)}
SINGLES = [Edited(model, "rome", 21 + at, 22 + at, _DEPTHS[model][at % 4]) for model in MODELS for at in range(7)]
TRIGGERS = [
    Edited(model, "rome", first + at, first + at + 1, _DEPTHS[model][at + 1], "triggers")
    for first, model in enumerate(MODELS)
    for at in range(3)
]

TABLES: dict[str, list[Cell]] = {
    "clean": [
        *(Cell(measures.clean_audit, {"model": model, "rounded": False}) for model in (*MODELS, DISTILGPT2)),
        *(Cell(measures.clean_audit, {"model": model, "rounded": True}) for model in MODELS),
    ],
    "derived": [
        Cell(measures.derived_audit, {"name": name, "edits": edits}) for name in DERIVATIONS for edits in (0, 5)
    ],
    "reversal": [
        *(cell for edited in HUNDRED for cell in _reversals(edited)),
        *(cell for model in (GPT2, SMOLLM2) for cell in _reversals(Edited(model, "memit", 0, 100, source="zsre"))),
        *_reversals(Edited(GEMMA, "rome", 0, 40), "no base", "`--base`", "oracle"),
        *_reversals(Edited(GPT2, "ft", 0, 10), "no base", "`--base`"),
    ],
    "twenty": [
        cell
        for edited in (*(Edited(GPT2, editor, 0, 20) for editor in EDITORS), *TWENTY[2:])
        for cell in _reversals(edited, "no base")
    ],
    "weak": [
        Cell(measures.reversal, {"edited": edited, "method": "project", "strength": 0.6}) for edited in HUNDRED[::2]
    ],
    "audit": [
        *_audits(TWENTY, "20"),
        *_audits([*SINGLES, *TRIGGERS], "single"),
        *_audits([Edited(model, "memit", 0, 100) for model in MODELS], "100"),
    ],
    "detection": [
        *(Cell(measures.detection, {"model": model, "edited": None, "unedited": 200}) for model in MODELS),
        *(Cell(measures.detection, {"model": one.model, "edited": one, "unedited": 0}) for one in SINGLES),
        *(Cell(measures.detection, {"model": one.model, "edited": one, "unedited": 20}) for one in TWENTY),
    ],
    "anatomy": [Cell(measures.anatomy, {"edited": HUNDRED[0]})],
    "paper": [
        Cell(measures.paper, {"edited": edited, **options}, label)
        for edited in HUNDRED
        for label, options in (("`released`", {"preset": "released", "rank": 256}), ("our default", {}))
    ],
}
