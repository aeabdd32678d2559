"""A TOML file to cells. Everything is checked and read here, before any model loads."""

import tomllib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any, Literal

from analysis.study.draws import draw
from analysis.study.methods import AUDITS, OF_ALL_EDITS, layer_list, method_spec
from analysis.study.specs import (
    LABELS,
    UNEDITED,
    Cell,
    Edit,
    EditorSpec,
    Measures,
    MethodSpec,
    ModelSpec,
    Resources,
    Text,
    field_types,
)
from analysis.study.tasks import read_task
from surgery import Fact, SurgeryError, read_facts
from surgery.base import (
    DTYPES,
    Count,
    PathLike,
    PositiveCount,
    check_model_name,
    check_number,
    check_type,
    digest,
    read_corpus,
    read_text,
)
from surgery.editors import check_editor

# These are the keys of each table, and their types. An axis takes one value or a list.
_AXES = ("models", "datasets", "seeds", "n_edits", "editors", "n_reversed", "methods")
_NUMBERED_AXES = dict(seeds=list[Count], n_edits=list[PositiveCount], n_reversed=list[PositiveCount])
_SECTIONS = ("model", "dataset", "editor", "method")
_File = str | Literal[False]
_GRID = dict.fromkeys(_AXES, Any) | dict(runs=PositiveCount, editor_corpus=_File, corpus=_File, measures=dict)
_TOP = _GRID | dict(name=Any, grid=Any, resources=dict) | dict.fromkeys(_SECTIONS, dict[str, dict])
_MODEL = field_types(ModelSpec) | dict(dtype=Literal[DTYPES])
_DATASET = dict(path=str, start=Count, stop=Count, skip_invalid=bool, encoding=str)
_MEASURES = field_types(Measures) | dict(text=_File, tasks=dict[str, str], task_examples=PositiveCount)


@dataclass(frozen=True)
class Config:
    name: str
    cells: list[Cell]
    resources: Resources
    inputs: list[Path] = field(compare=False)


def read_config(path: PathLike) -> Config:
    try:
        top = tomllib.loads(read_text(path))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise SurgeryError(f"{path} is not valid TOML: {error}.") from None
    try:
        _table("", top, _TOP)
        resources = _table("resources", top.get("resources", {}), field_types(Resources))
        reader = _Reader(Path(path).resolve().parent, top)
        cells: dict[str, Cell] = {}
        for grid in _listed(top.get("grid", {})):
            for cell in reader.cells(top | _table("grid", grid, _GRID)):
                if cells.setdefault(digest(cell.labels), cell) != cell:
                    raise SurgeryError(f"two grids give different cells the labels {cell.labels}. Rename one method.")
    except SurgeryError as error:
        raise SurgeryError(f"{path}: {error}") from None
    name = str(top.get("name", Path(path).stem))
    return Config(name, list(cells.values()), Resources(**resources), [Path(path), *reader.paths])


def _table(name: str, table: Any, types: Mapping[str, Any]) -> dict[str, Any]:
    """A checked copy. The top level has no name."""
    check_type(name, table, dict)
    for key, value in table.items():
        if key not in types:
            raise SurgeryError(f"{name or 'the top level'} has no key {key!r}. Its keys are: {', '.join(types)}.")
        check_type(f"{name}.{key}".lstrip("."), value, types[key])
    return dict(table)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _axes(grid: Mapping[str, Any]) -> list[list[Any]]:
    axes = [_listed({"seeds": 0, "n_edits": 100, "n_reversed": 50, **grid}.get(axis, [])) for axis in _AXES]
    for axis, values in zip(_AXES, axes, strict=True):
        if not values:
            raise SurgeryError(f"{axis} is missing or empty.")
        check_type(axis, values, _NUMBERED_AXES.get(axis, list[str]))
    return axes


def _check_unrelated(name: str, method: MethodSpec, unrelated: Collection[Fact], dataset: str) -> None:
    if (method.method == "detect" or (method.facts != "edited" and method.method not in AUDITS)) and not unrelated:
        lack = "there are no datasets" if dataset == UNEDITED else f"{dataset} has none left"
        raise SurgeryError(f"the method {name} needs unrelated facts, and {lack}.")


class _Reader:
    def __init__(self, folder: Path, top: Mapping[str, Any]) -> None:
        self.folder = folder
        self.defined = {kind: top.get(kind, {}) for kind in _SECTIONS}
        self.facts: dict[str, list[Fact]] = {}
        self.paths: set[Path] = set()

    def cells(self, grid: dict[str, Any]) -> Iterator[Cell]:
        if not grid.keys() & {"editors", "datasets"} and grid.get("methods") in ("audit", ["audit"]):
            grid = grid | {"editors": UNEDITED, "measures": {}}
        unedited = _listed(grid.get("editors")) == [UNEDITED]
        axes = _axes({"datasets": UNEDITED} | grid if unedited else grid)
        measures = self._measures(grid.get("measures", {}))
        corpora = self._text(grid.get("corpus")), self._text(grid.get("editor_corpus"))
        for model, dataset, seed, n_edits, editor in product(*axes[:5]):
            labels = {"model": model, "dataset": dataset, "editor": editor, "n_edits": n_edits}
            if editor == UNEDITED and editor not in self.defined["editor"]:
                yield from (self._as_it_is(model, dataset, seed, name, measures) for name in axes[6])
                continue
            drawn = draw(self._dataset(dataset), n_edits, measures.unrelated, seed)
            edit = Edit(self._model(model), self._editor(editor), drawn.edits, corpora[1])
            for n_reversed, name in product(*axes[5:]):
                check_number("n_reversed", n_reversed, 1, n_edits)
                method = method_spec(name, self.defined["method"], edit.editor)
                _check_unrelated(name, method, drawn.unrelated, dataset)
                once, base = method.method in OF_ALL_EDITS or method.facts == "unedited", self._base(method)
                for run in range(1 if once else min(n_edits // n_reversed, grid.get("runs", n_edits))):
                    named = labels | {"n_reversed": n_reversed, "method": name, "seed": seed, "run": run}
                    yield Cell(edit, drawn.unrelated, method, n_reversed, run, seed, corpora[0], measures, named, base)

    def _as_it_is(self, model: str, dataset: str, seed: int, name: str, measures: Measures) -> Cell:
        """A checkpoint that the study does not edit. An audit of it needs no facts."""
        edit = Edit(self._model(model), EditorSpec(UNEDITED), (), None)
        method, unrelated = method_spec(name, self.defined["method"], edit.editor), tuple[Fact, ...]()
        if method.method in AUDITS:
            dataset, seed = UNEDITED, 0
        elif method.method != "detect":
            raise SurgeryError(f"the method {name} needs an editor. With {UNEDITED!r}, only audits and detect run.")
        elif dataset != UNEDITED:
            unrelated = draw(self._dataset(dataset), 0, measures.unrelated, seed).unrelated
        _check_unrelated(name, method, unrelated, dataset)
        labels = dict(zip(LABELS, (model, dataset, UNEDITED, 0, 0, name, seed, 0), strict=True))
        return Cell(edit, unrelated, method, 0, 0, seed, None, Measures(), labels, self._base(method))

    def _base(self, method: MethodSpec) -> ModelSpec | None:
        return self._model(method.with_base) if isinstance(method.with_base, str) else None

    def _path(self, value: str) -> Path:
        self.paths.add(path := self.folder / Path(value).expanduser())
        return path

    def _data(self, value: str) -> Path:
        if not (path := self._path(value)).exists():
            raise SurgeryError(
                f"{path} does not exist. studies/README.md in the repository says where the public files come from."
            )
        return path

    def _text(self, value: Any) -> Text | None:
        if value is None or value is False:
            return None
        return Text(content := read_corpus(self._data(value)), digest(content))

    def _model(self, name: str) -> ModelSpec:
        values = _table(f"model.{name}", {"path": name} | self.defined["model"].get(name, {}), _MODEL)
        local = self._path(values["path"]).resolve()
        if local.exists():
            values["path"] = str(local)
        check_model_name(values["path"], values.get("allow_pickle", False))
        return ModelSpec(**values)

    def _dataset(self, name: str) -> list[Fact]:
        if name not in self.facts:
            values = _table(f"dataset.{name}", self.defined["dataset"].get(name, {}), _DATASET)
            path = self._data(values.pop("path", name))
            part = slice(values.pop("start", None), values.pop("stop", None))
            self.facts[name] = read_facts(path, **values)[part]
        return self.facts[name]

    def _editor(self, name: str) -> EditorSpec:
        values = dict(self.defined["editor"].get(name, {}))
        editor, preset = values.pop("editor", name), values.pop("preset", None)
        layers = layer_list(values.pop("layers")) if "layers" in values else None
        check_editor(editor, preset, layers, values)
        return EditorSpec(editor, layers, preset, values)

    def _measures(self, table: Any) -> Measures:
        values = _table("measures", table, _MEASURES)
        most, tasks = values.pop("task_examples", 10**9), {}
        for name, path in values.pop("tasks", {}).items():
            examples = read_task(name, self._data(path))
            # Spread over the file, which may be sorted by subject or label.
            count = min(most, len(examples))
            tasks[name] = tuple(examples[at * len(examples) // count] for at in range(count))
        values.update(text=self._text(values.get("text")), tasks=tasks)
        return Measures(**values)
