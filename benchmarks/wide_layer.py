"""From statistics to patch on one random layer of Llama-3-8B's size."""

from collections.abc import Iterator
from pathlib import Path

import psutil
from transformers import LlamaConfig, LlamaForCausalLM

import surgery
from benchmarks.common import Bench, Row, apart, peak_bytes, seconds

_FACTS, _TOKENS = 50, 2048


def run(bench: Bench) -> Iterator[Row]:
    bench.model.tokenizer.save_pretrained(folder := bench.folder / "wide")
    apart(_write, folder, bench.model.cfg.d_vocab)
    time, beside = apart(_reverse, folder, bench.rephrases(_FACTS))
    work = f"one layer of Llama-3-8B's size: `project`, {_FACTS} facts, {_TOKENS:,} corpus tokens"
    yield work, "", f"{time:.0f} s", f"{beside / 1e9:.1f} GB beside the weights", "at most 3 GB"


def _write(folder: Path, vocabulary: int) -> None:
    shape = {"hidden_size": 4096, "intermediate_size": 14336, "num_hidden_layers": 1, "num_key_value_heads": 8}
    LlamaForCausalLM(LlamaConfig(vocab_size=vocabulary, tie_word_embeddings=True, **shape)).save_pretrained(folder)


def _reverse(folder: Path, facts: list[surgery.Fact]) -> tuple[float, int]:
    model = surgery.load(folder, device="cpu")
    sum(part.detach().sum() for part in model.parameters())  # mapped weights count only once they are read
    loaded = psutil.Process().memory_info().rss
    how = {"method": "project", "rank": 512, "corpus_tokens": _TOKENS, "rounds": 0, "spare_unedited": False}
    quiet = {"max_reference_kl": 1e9, "report": False, "progress": False}
    return seconds(lambda: surgery.reverse(model, facts, 0, **how, **quiet)), peak_bytes() - loaded
