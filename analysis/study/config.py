"""A TOML file to cells. Everything is checked and read here, before any model loads."""

import tomllib
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Any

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
)
from analysis.study.tasks.reading import read_task
from surgery import Fact, SurgeryError, read_facts
from surgery.base import (
    DTYPES,
    PathLike,
    check_choice,
    check_flag,
    check_model_name,
    check_number,
    digest,
    read_corpus,
    read_text,
)
from surgery.editors import check_editor

_AXES = ("models", "datasets", "seeds", "n_edits", "editors", "n_reversed", "methods")
_GRID = (*_AXES, "runs", "editor_corpus", "corpus", "measures")
_SECTIONS = ("model", "dataset", "editor", "method")
_COUNTS = {"unrelated": 0, "text_tokens": 0, "max_facts": 1, "kl_top": 1, "generations": 0, "task_examples": 1}
_FLAGS = ("continuation", "verdicts", "undo_finds", "stress")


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
        _table("the top level", top, ("name", "grid", "resources", *_GRID, *_SECTIONS))
        resources = _table("resources", top.get("resources", {}), ("cpus", "gpus", "wait"))
        check_number("resources.cpus", resources.get("cpus", 1), above=True)
        check_number("resources.gpus", resources.get("gpus", 0))
        check_number("resources.wait", resources.get("wait", 0))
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


def _table(name: str, value: Any, keys: Collection[str] | None = None) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise SurgeryError(f"{name} must be a table; got {value!r}.")
    if keys is not None and (unknown := [key for key in value if key not in keys]):
        raise SurgeryError(f"{name} has no key {unknown[0]!r}. Its keys are: {', '.join(keys)}.")
    return dict(value)


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _axes(grid: Mapping[str, Any]) -> list[list[Any]]:
    axes = [_listed({"seeds": 0, "n_edits": 100, "n_reversed": 50, **grid}.get(axis, [])) for axis in _AXES]
    for axis, values in zip(_AXES, axes, strict=True):
        if not values:
            raise SurgeryError(f"{axis} is missing or empty.")
        for value in values:
            if axis in ("seeds", "n_edits", "n_reversed"):
                check_number(axis, value, axis != "seeds", whole=True)
            elif not isinstance(value, str):
                raise SurgeryError(f"{axis} must be a list of names; got {value!r}.")
    return axes


def _check_unrelated(name: str, method: MethodSpec, unrelated: Collection[Fact], dataset: str) -> None:
    if (method.method == "detect" or (method.facts != "edited" and method.method not in AUDITS)) and not unrelated:
        lack = "there are no datasets" if dataset == UNEDITED else f"{dataset} has none left"
        raise SurgeryError(f"the method {name} needs unrelated facts, and {lack}.")


class _Reader:
    def __init__(self, folder: Path, top: Mapping[str, Any]) -> None:
        self.folder = folder
        self.defined = {
            kind: {name: _table(f"{kind}.{name}", body) for name, body in _table(kind, top.get(kind, {})).items()}
            for kind in _SECTIONS
        }
        self.facts: dict[str, list[Fact]] = {}
        self.paths: set[Path] = set()

    def cells(self, grid: dict[str, Any]) -> Iterator[Cell]:
        if not grid.keys() & {"editors", "datasets"} and grid.get("methods") in ("audit", ["audit"]):
            grid = grid | {"editors": UNEDITED, "measures": {}}
        unedited = _listed(grid.get("editors")) == [UNEDITED]
        axes = _axes({"datasets": UNEDITED} | grid if unedited else grid)
        check_number("runs", grid.get("runs", 1), 1, whole=True)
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
                    own = labels | {"n_reversed": n_reversed, "method": name, "seed": seed, "run": run}
                    yield Cell(edit, drawn.unrelated, method, n_reversed, run, seed, corpora[0], measures, own, base)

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

    def _path(self, value: Any) -> Path:
        if not isinstance(value, str):
            raise SurgeryError(f"a path must be text; got {value!r}.")
        self.paths.add(path := self.folder / Path(value).expanduser())
        return path

    def _data(self, value: Any) -> Path:
        if not (path := self._path(value)).exists():
            raise SurgeryError(f"{path} does not exist. docs/studies.md#data says where the public files come from.")
        return path

    def _text(self, value: Any) -> Text | None:
        return None if value is None or value is False else Text.of(read_corpus(self._data(value)))

    def _model(self, name: str) -> ModelSpec:
        keys = ("path", "device", "device_map", "dtype", "bos", "chat", "allow_pickle", "revision")
        values = _table(f"model.{name}", self.defined["model"].get(name, {}), keys)
        values.setdefault("path", name)
        for flag in ("chat", "allow_pickle"):
            check_flag(f"model.{name}.{flag}", values.get(flag, False))
        local = self._path(values["path"]).resolve()
        check_model_name(str(local) if local.exists() else values["path"], values.get("allow_pickle", False))
        check_choice("dtype", values.get("dtype", "float32"), DTYPES)
        if not local.exists():
            return ModelSpec(**values)
        files = sorted(local.iterdir()) if local.is_dir() else [local]
        stamp = digest([(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files])
        values.update(path=str(local), stamp=stamp)
        return ModelSpec(**values)

    def _dataset(self, name: str) -> list[Fact]:
        if name not in self.facts:
            keys = ("path", "start", "stop", "skip_invalid", "encoding")
            values = _table(f"dataset.{name}", self.defined["dataset"].get(name, {}), keys)
            path = self._data(values.pop("path", name))
            start, stop = values.pop("start", 0), values.pop("stop", 10**9)
            for bound in (start, stop):
                check_number(f"dataset.{name}: start and stop", bound, whole=True)
            self.facts[name] = read_facts(path, **values)[start:stop]
        return self.facts[name]

    def _editor(self, name: str) -> EditorSpec:
        values = dict(self.defined["editor"].get(name, {}))
        editor, preset = values.pop("editor", name), values.pop("preset", None)
        layers = layer_list(values.pop("layers")) if "layers" in values else None
        check_editor(editor, preset, layers, values)
        return EditorSpec(editor, layers, preset, values)

    def _measures(self, table: Any) -> Measures:
        values = _table("measures", table, (*_COUNTS, *_FLAGS, "text", "tasks"))
        for name in values.keys() & _COUNTS.keys():
            check_number(f"measures.{name}", values[name], _COUNTS[name], whole=True)
        for name in _FLAGS:
            check_flag(f"measures.{name}", values.get(name, False))
        most, tasks = values.pop("task_examples", 10**9), {}
        for name, path in _table("measures.tasks", values.pop("tasks", {})).items():
            examples = read_task(name, self._data(path))
            # Spread over the file, which may be sorted by subject or label.
            count = min(most, len(examples))
            tasks[name] = tuple(examples[at * len(examples) // count] for at in range(count))
        values.update(text=self._text(values.get("text")), tasks=tasks)
        return Measures(**values)
