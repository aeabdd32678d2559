"""What the parts share: models, facts, edits, and reversals that several rows need."""

import os
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch
from transformers import AutoModelForCausalLM

import surgery
from benchmarks import random_models
from benchmarks.measuring import Cost, apart, peak_bytes, present_bytes, seconds
from studies.copies import built
from surgery.base.files import digest
from surgery.checkpoints.origin import source_folder
from surgery.keys.contexts import CONTROL_SUBJECTS, EDITOR_PREFIXES
from surgery.model import onednn, products

Row = tuple[str, str, str, str]
TRAINED = {"GPT-2": random_models.GPT2, "SmolLM2": "smollm2-135m"}
# Random weights hold no facts to keep or to lose, so nothing may end the work early.
WHATEVER_IS_FOUND: dict[str, Any] = {"spare_unedited": False, "max_reference_kl": 1e9}
TEXT = Path(surgery.__file__).parent / "keys" / "general_text.txt"


@dataclass
class Bench:
    """`kept` holds the checkpoints, and may outlive the run. With `tiny`, one random model stands in for all."""

    file: Path | None
    kept: Path
    scratch: Path
    tiny: bool
    against: Path | None = None  # another checkout, whose audit and first reversals are timed beside ours
    device: torch.device | str = "cpu"
    _fetched: dict[str, Path] = field(default_factory=dict)
    _reversals: dict[str, Cost] = field(default_factory=dict)

    @cached_property
    def facts(self) -> list[surgery.Fact]:
        if self.file:
            return surgery.read_facts(self.file)[:1000]
        kinds = ("Hall", "Society", "Prize", "Line", "Park", "School", "Press", "Cup")
        kinds += ("Bridge", "Club", "Fund", "Gallery", "Harbour", "Mill", "Review", "Trust")
        return [
            surgery.Fact(
                "{} is based in", f"{name} {kind}", "Oslo", rephrases=[EDITOR_PREFIXES[at % 10] + "{} is found in"]
            )
            for at, (kind, name) in enumerate(product(kinds, CONTROL_SUBJECTS))
        ]

    def first(self, count: int) -> list[surgery.Fact]:
        return self.facts[: min(count, 2) if self.tiny else count]

    def rephrases(self, count: int) -> list[surgery.Fact]:
        return [fact.rephrased().alone() for fact in self.first(count)]

    def clean(self, name: str) -> Path:
        """The folder of a trained model, or of a random one in one of `random_models.SHAPES`."""
        if name in TRAINED and not self.tiny:
            if name not in self._fetched:
                self._fetched[name] = apart(_fetch, TRAINED[name])
            return self._fetched[name]
        shape = "tiny" if self.tiny else name
        return self.made(shape, random_models.write, shape)

    def models(self, name: str) -> tuple[Any, Any]:
        """Ours, and the plain one for the baselines."""
        folder = self.clean(name)
        plain = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32).eval().requires_grad_(False)
        return self.load(folder), plain.to(self.device)

    def load(self, folder: Path) -> Any:
        return surgery.load(folder, device=self.device)

    def edited(self, name: str, count: int, layers: Sequence[int], editor: str = "memit", **settings: Any) -> Path:
        """A checkpoint with something to find and reverse. The value search is shorter than the editor's own."""
        quick = {"prefixes": 0, "kl_weight": 0, "steps": 1 if self.tiny else 8, "corpus": TEXT, "corpus_tokens": 3000}
        how = self.clean(name), self.first(count), editor, list(layers), quick | settings
        return self.made(f"edited-{digest(*map(repr, how))}", _edit, *how)

    def reversal(self, folder: Path, count: int, dtype: str | None = None, **options: Any) -> Cost:
        """Of the first `count` facts, from their rephrases."""
        if self.tiny:  # where nothing would be found
            quick = {} if "method" in options else {"fit_steps": 2}
            options = WHATEVER_IS_FOUND | {"layers": [1]} | quick | options | {"rank": 4}
        how = folder, self.rephrases(count), dtype, options
        if repr(how) not in self._reversals:
            self._reversals[repr(how)] = self.call(folder, _reverse, self.rephrases(count), options, dtype=dtype)
        return self._reversals[repr(how)]

    def call(self, folder: Path, work: Callable[..., None], *arguments: Any, dtype: str | None = None) -> Cost:
        """The time of `work(model, *arguments)` with an empty cache, and its peak memory beside the loaded model."""
        return apart(_measured, self.new_folder(), self.device, folder, dtype, work, arguments)

    def new_folder(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.scratch))

    @contextmanager
    def empty_cache(self) -> Iterator[None]:
        with patch.dict(os.environ, LENS_SURGERY_CACHE=str(self.new_folder())):
            yield

    def made(self, name: str, write: Callable[..., None], *arguments: Any) -> Path:
        if not (self.kept / name).exists():
            self.kept.mkdir(parents=True, exist_ok=True)
            apart(write, unfinished := Path(tempfile.mkdtemp(dir=self.kept)) / name, *arguments)
            unfinished.rename(self.kept / name)
            unfinished.parent.rmdir()
        return self.kept / name


def _fetch(name: str) -> Path:
    return source_folder(surgery.load(built(name), device="cpu"))


def _edit(
    folder: Path, source: Path, facts: list[surgery.Fact], editor: str, layers: list[int], settings: dict[str, Any]
) -> None:
    model = surgery.load(source, device="cpu")
    surgery.Editor(model, editor, layers, **settings).patch(facts, progress=False).apply(model)
    surgery.save(model, folder)


def _measured(
    cache: Path, device: Any, folder: Path, dtype: str | None, work: Callable[..., None], arguments: Sequence[Any]
) -> Cost:
    os.environ["LENS_SURGERY_CACHE"] = str(cache)
    model = surgery.load(folder, device=device, dtype=dtype)
    for part in model.parameters():
        part.detach().amax()  # mapped weights count only once they are read
    loaded = present_bytes()
    return Cost(seconds(lambda: work(model, *arguments)), peak_bytes() - loaded)


def _reverse(model: Any, facts: list[surgery.Fact], options: dict[str, Any]) -> None:
    if not surgery.reverse(model, facts, progress=False, **options).layers:
        raise RuntimeError("nothing looked edited, so this was not the time of a reversal")


def speed_up(work: str, baseline: float, ours: float) -> Row:
    return work, f"{baseline:,.1f} s", f"{ours:.1f} s", f"{baseline / ours:.1f}× faster"


def time_ratio(work: str, other: float, ours: float) -> Row:
    return work, f"{other:.1f} s", f"{ours:.1f} s", f"{ours / other:.2f}×"


def memory_ratio(work: str, other: int, ours: int) -> Row:
    return work, f"{other / 1e9:.2f} GB", f"{ours / 1e9:.2f} GB", f"{ours / other:.2f}×"


def growth(work: str, other: Cost, ours: Cost) -> Row:
    """Of the time, and of the memory beside the weights."""
    both = (f"{cost.seconds:.0f} s, {cost.bytes / 1e9:.1f} GB" for cost in (other, ours))
    return work, *both, f"{ours.seconds / other.seconds:.1f}×, {ours.bytes / other.bytes:.1f}×"


def alone(work: str, cost: Cost) -> Row:
    return work, "", f"{cost.seconds:.0f} s, {cost.bytes / 1e9:.1f} GB beside the weights", ""


def beside_weights(cost: Cost, folder: Path) -> Cost:
    """A command's cost less its checkpoint's size. Python and torch themselves stay in."""
    return Cost(cost.seconds, cost.bytes - weights_size(folder))


def weights_size(folder: Path) -> int:
    return sum(file.stat().st_size for file in folder.glob("*.safetensors"))


def share_of_peak(work: str, rate: float) -> Row:
    """Against float32's peak. Where the processor has bfloat16, our products use it, so that peak is given too."""
    square = torch.randn(2048, 2048)
    coarse = products.Multiplier(square, products.Coarseness(on=onednn.has_fast_bfloat16()))
    ways = (lambda: square @ square, lambda: products.product(square, square), lambda: coarse(square))
    plain, quick, rough = (2 * 2048**3 / min(seconds(way) for _ in range(6)) for way in ways)
    peak = max(plain, quick)
    share = f"{rate / peak:.2f}" + f" ({rate / rough:.2f} of bfloat16's)" * coarse.coarseness.on
    return f"{work}, against the float32 peak", f"{peak / 1e9:.0f} GFLOPS", f"{rate / 1e9:.0f} GFLOPS", share
