import functools
import os
import sys
from types import SimpleNamespace

import pytest
from hypothesis import settings

os.environ |= {"MPLBACKEND": "Agg", "TOKENIZERS_PARALLELISM": "false"}

import surgery
import tiny
from surgery.base.files import cache_folder

settings.register_profile("seeded", derandomize=True, max_examples=40, deadline=None, database=None)
settings.load_profile("seeded")

KINDS = ["bridge", *(["hooked"] if tiny.HAS_HOOKED else [])]


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """Statistics go to a fresh folder. Only the converted real model is shared with the user's cache."""
    models, folder = cache_folder() / "models", tmp_path_factory.mktemp("cache")
    models.mkdir(parents=True, exist_ok=True)
    (folder / "models").symlink_to(models)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("LENS_SURGERY_CACHE", str(folder))
        yield folder


@pytest.fixture(scope="session")
def checkpoint(tmp_path_factory):
    @functools.cache
    def make(name="llama3", **options):
        return tiny.write_checkpoint(tmp_path_factory.mktemp("checkpoint"), name, **options)

    return make


@pytest.fixture(params=KINDS)
def load(request):
    return functools.partial(surgery.load, hooked=request.param == "hooked")


@pytest.fixture(
    params=[(kind, name) for kind in KINDS for name in (tiny.ARCHITECTURES if kind == "bridge" else tiny.CONVERTIBLE)],
    ids="-".join,
)
def each_model(request, checkpoint):
    return surgery.load(checkpoint(request.param[1]), hooked=request.param[0] == "hooked")


@pytest.fixture
def model(checkpoint):
    return surgery.load(checkpoint(), hooked=tiny.HAS_HOOKED)


@pytest.fixture
def command(monkeypatch, capsys):
    """Run `surgery` or `surgery-analysis` in this process."""

    def run(*arguments):
        from analysis import cli
        from surgery.cli import main

        monkeypatch.setattr(sys, "argv", ["surgery", *map(str, arguments)])
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            (cli.main if arguments[0] in ("study", "report") else main)()
        seen = capsys.readouterr()
        return SimpleNamespace(code=stop.value.code, out=seen.out, err=seen.err)

    return run
