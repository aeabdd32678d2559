"""What is measured, by table."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from studies.results import measures
from studies.results.edited_models import GEMMA, MODELS, SMOLLM2, WORK, Edited
from surgery.base import digest


@dataclass(frozen=True)
class Cell:
    measure: Callable[..., dict[str, Any]]
    given: dict[str, Any]
    label: str = ""

    @property
    def file(self) -> Path:
        return WORK / "cells" / f"{self.measure.__name__}-{digest(self.given)}.json"

    @property
    def result(self) -> dict[str, Any]:
        return json.loads(self.file.read_text(encoding="utf-8"))


def _reversal(edited: Edited, method: str, label: str = "", **options: Any) -> Cell:
    return Cell(measures.reversal, {"edited": edited, "method": method, **options}, label or method)


MAIN = [
    Edited(model, editor, 0, count) for model, count in ((SMOLLM2, 100), (GEMMA, 40)) for editor in ("rome", "memit")
]
ZSRE = Edited(SMOLLM2, "memit", 0, 100, source="zsre")
OTHER_EDITORS = [Edited(SMOLLM2, editor, 0, 100) for editor in ("simie", "alphaedit")]
DEPTHS = {SMOLLM2: (3, 6, 9, 13, 16, 5), GEMMA: (2, 4, 6, 8, 10, 12)}
SINGLES = {
    model: [Edited(model, "rome", at, at + 1, layer) for at, layer in enumerate(DEPTHS[model], 21)] for model in MODELS
}
TRIGGER_DEPTHS = {SMOLLM2: (3, None, 9, 6, 13), GEMMA: (2, None, 6, 4, 8)}
TRIGGERS = {
    model: [
        Edited(model, "rome" if layer else "memit", at, at + 1, layer, "triggers") for at, layer in enumerate(layers)
    ]
    for model, layers in TRIGGER_DEPTHS.items()
}


def _audits(models: list[Edited], label: str) -> list[Cell]:
    return [Cell(measures.audit, {"edited": one, "with_base": base}, label) for one in models for base in (False, True)]


_ABLATIONS: dict[str, dict[str, Any]] = {
    "the same, 25 epochs": {},
    "no L_ref": {"lambda_ref": 0},
    "no L_int": {"lambda_int": 0},
    "no renormalisation": {"renormalise": False},
    "no noise": {"alpha": 0},
    "U gates only": {"sides": "u"},
    "V gates only": {"sides": "v"},
}
_PAPER = {
    "`released`, 500 epochs": {"preset": "released"},
    **{label: {"preset": "released", "epochs": 25, **change} for label, change in _ABLATIONS.items()},
    "Alpha-Reverse": {"method": "reedit"},
    "without W_dom": {"preset": "released", "method": "global"},
    "our default": {},
}

TABLES: dict[str, list[Cell]] = {
    "paper": [Cell(measures.paper, {"edited": MAIN[0], **options}, label) for label, options in _PAPER.items()],
    "reversal": [
        *(_reversal(edited, method) for edited in (*MAIN, ZSRE) for method in ("gates", "project", "oracle")),
        *(_reversal(edited, "gates") for edited in OTHER_EDITORS),
    ],
    "weak": [
        _reversal(edited, "project", strength=strength)
        for edited, strength in zip(MAIN, (0.6, 0.75, 0.6, 0.75), strict=True)
    ],
    "base": [
        *(_reversal(edited, "project", base=edited.model) for edited in MAIN),
        *(_reversal(edited, "gates", base=edited.model) for edited in MAIN[3:]),
    ],
    "detection": [
        Cell(measures.detection, {"model": model, "edited": edited, "unedited": unedited})
        for model in MODELS
        for edited, unedited in (
            (None, 400),
            *((single, 0) for single in SINGLES[model]),
            (Edited(model, "memit", 20, 21), 0),
            *((Edited(model, editor, 0, 20), 20) for editor in ("rome", "memit")),
            (Edited(model, "rome", 0, 100 if model == SMOLLM2 else 40), 50),
            (Edited(model, "memit", 0, 100), 50),
        )
    ],
    "clean": [
        Cell(measures.clean_audit, {"model": model, "rounded": rounded, "with_base": base})
        for model in MODELS
        for rounded, base in ((False, False), (True, False), (True, True))
    ],
    "audit": [
        *_audits([Edited(model, editor, 20, 40) for model in MODELS for editor in ("rome", "memit")], "20"),
        *_audits([MAIN[1]], "100"),
        *_audits([*SINGLES[SMOLLM2][:3], *SINGLES[GEMMA][1:3]], "single"),
        *_audits([*TRIGGERS[SMOLLM2][:3], *TRIGGERS[GEMMA][3:]], "trigger"),
    ],
    "anatomy": [Cell(measures.anatomy, {"edited": MAIN[0]})],
}
