"""The cache's limit, the memory check, and progress bars."""

import os
import sys
from types import SimpleNamespace

import pytest
import torch
from huggingface_hub import utils

import surgery
from surgery import SurgeryError, SurgeryWarning
from surgery.base.hub import download
from surgery.base.progress import track
from surgery.base.resources import memory
from surgery.base.resources.cache import trim_cache, work_folder
from surgery.weights.tensor_files import Store

TENSORS = {"part": torch.zeros(25_000)}  # 100 kB


def name(letter):
    return f"keys-{letter * 24}"


def aged(path):
    for part in (*path.rglob("*"), path):
        os.utime(part, (1, 1))


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("LENS_SURGERY_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("LENS_SURGERY_CACHE_LIMIT", "250 kB")
    return tmp_path / "cache"


def test_the_cache_drops_what_was_used_longest_ago(cache):
    store = Store(cache / "statistics")
    for letter in "ab":
        store.put(name(letter), TENSORS)
    aged(cache)
    store.get(name("a"))
    store.put(name("c"), TENSORS)
    assert [letter for letter in "abc" if store.get(name(letter))] == ["a", "c"]


def test_trimming_spares_what_is_in_use_or_not_ours(cache, tmp_path, monkeypatch):
    left, running = (cache / "audits" / f".{letter * 24}.resume" for letter in "ab")
    old, fresh = cache / "models" / "gemma3-270m", cache / "models" / "smollm2-135m"
    mine = [cache / "statistics" / "mine.safetensors", cache / "models" / "mine" / "config.json", left / "notes"]
    for file in (*mine, old / "model.safetensors", fresh / "model.safetensors"):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text("content")
    Store(tmp_path / "elsewhere").put(name("a"), TENSORS)
    (cache / "linked").symlink_to(tmp_path / "elsewhere")
    Store(left).put(name("a"), TENSORS)
    aged(old)
    monkeypatch.setenv("LENS_SURGERY_CACHE_LIMIT", "0")
    with work_folder(running):
        Store(running).put(name("b"), TENSORS)
        assert Store(running).get(name("b")) and not Store(left).get(name("a"))
    assert all(file.exists() for file in mine) and Store(tmp_path / "elsewhere").get(name("a"))
    assert fresh.exists() and not old.exists() and not running.exists()


def test_a_limit_that_cannot_be_read_drops_nothing(cache, monkeypatch):
    Store(cache / "statistics").put(name("a"), TENSORS)
    monkeypatch.setenv("LENS_SURGERY_CACHE_LIMIT", "10")
    with pytest.warns(SurgeryWarning, match="such as 500MB"):
        trim_cache(cache)
    assert Store(cache / "statistics").get(name("a"))


@pytest.mark.parametrize(
    ("line", "limit", "held"),
    [("0::/job/step", "job/memory.max", "anon"), ("4:memory:/gone", "memory/memory.limit_in_bytes", "total_rss")],
)
def test_a_containers_limit_counts_but_its_file_cache_does_not(tmp_path, line, limit, held):
    limit = tmp_path / "sys/fs/cgroup" / limit
    files = {
        tmp_path / "proc/self/cgroup": line,
        limit: "5000",
        limit.with_name("memory.stat"): f"{held} 1000\nfile 3000",
    }
    for file, text in files.items():
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(text)
    assert memory.available_memory(tmp_path) == 4000 + memory.psutil.swap_memory().free


def test_a_model_that_cannot_fit_is_refused_unless_overridden(checkpoint, monkeypatch):
    size = (checkpoint() / "model.safetensors").stat().st_size
    monkeypatch.setattr(memory, "available_memory", lambda: 0.7 * size)
    with pytest.raises(SurgeryError, match=r"needs at least.*bfloat16.*LENS_SURGERY_MEMORY"):
        surgery.load(checkpoint())
    assert surgery.load(checkpoint(), dtype="bfloat16").cfg.n_layers == 4
    monkeypatch.setenv("LENS_SURGERY_MEMORY", "unlimited")
    assert surgery.load(checkpoint()).cfg.n_layers == 4


@pytest.mark.parametrize("terminal", [True, False])
def test_bars_are_for_terminals_only(checkpoint, monkeypatch, terminal):
    folder, hidden = checkpoint(), []
    monkeypatch.setattr(sys.modules["huggingface_hub.utils.tqdm"], "HF_HUB_DISABLE_PROGRESS_BARS", None)
    utils.enable_progress_bars()
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setattr(
        "huggingface_hub.snapshot_download",
        lambda *_, **__: hidden.append(utils.are_progress_bars_disabled()) or folder,
    )
    download("someone/model", None, False)
    assert hidden == [not terminal] and track([], "work", True).disable is not terminal
    assert not utils.are_progress_bars_disabled()


@pytest.mark.parametrize("error", [RuntimeError, OSError])
def test_swap_that_cannot_be_read_counts_as_none_and_macos_counts_what_it_can_free(tmp_path, monkeypatch, error):
    def fail():
        raise error("performance counters are switched off")

    monkeypatch.setattr(memory.psutil, "swap_memory", fail)
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: SimpleNamespace(total=16, available=3, wired=2))
    for platform, wanted in (("win32", 3), ("darwin", 14)):
        monkeypatch.setattr(memory, "sys", SimpleNamespace(platform=platform))
        assert memory.available_memory(tmp_path) == wanted


def test_the_cache_drops_a_killed_runs_draft_but_not_a_fresh_one(cache, monkeypatch):
    old, fresh = (cache / "statistics" / f".{name(letter)}.safetensors.0123abcd.tmp" for letter in "ab")
    old.parent.mkdir(parents=True)
    for file in (old, fresh):
        file.write_text("content")
    aged(old)
    monkeypatch.setenv("LENS_SURGERY_CACHE_LIMIT", "0")
    trim_cache(cache)
    assert fresh.exists() and not old.exists()
