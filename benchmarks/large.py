"""A reversal on random weights of GPT2-XL's shape. It needs 7 GB of disk and 10 GB of memory."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from transformers import GPT2Config, GPT2LMHeadModel

import surgery
from benchmarks.common import Bench, Row, apart, peak_bytes, seconds
from surgery.keys.contexts import PLAIN_TEXT

_FACTS, _TOKENS = 10, 1024


def run(bench: Bench) -> Iterator[Row]:
    (corpus := bench.folder / "corpus.txt").write_text(PLAIN_TEXT * 6)
    bench.model.tokenizer.save_pretrained(folder := bench.folder / "gpt2-xl")
    weights = apart(_write, folder)
    time, peak = apart(_reverse, folder, bench.rephrases(_FACTS), corpus)
    work = f"GPT2-XL's shape, {_FACTS} facts, layer 17, rank 256, {_TOKENS:,} corpus tokens: {time:.0f} s"
    yield work, f"weights {weights / 1e9:.2f} GB", f"peak {peak / 1e9:.2f} GB", f"{peak / weights:.2f}×", "at most 1.5×"


def _write(folder: Path) -> int:
    with torch.device("meta"):
        model: Any = GPT2LMHeadModel(GPT2Config(n_embd=1600, n_layer=48, n_head=25))
    model.to_empty(device="cpu").tie_weights()
    for name, part in model.named_parameters():
        part.data.uniform_(-0.03, 0.03).add_(float("ln_" in name and name.endswith("weight")))
    model.save_pretrained(folder)
    return sum(part.nbytes for part in model.parameters())


def _reverse(folder: Path, facts: list[surgery.Fact], corpus: Path) -> tuple[float, int]:
    model = surgery.load(folder, device="cpu")
    options: dict[str, Any] = {"rank": 256, "corpus": corpus, "corpus_tokens": _TOKENS, "progress": False}
    return seconds(lambda: surgery.reverse(model, facts, 17, **options)), peak_bytes()
