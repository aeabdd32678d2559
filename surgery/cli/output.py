"""A command's output folder: checked first, resumable meanwhile, and written whole."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from surgery.base.files import PathLike, check_output, staged, write_json
from surgery.base.ownership import stamps
from surgery.base.reading.text import check_corpus
from surgery.base.resources.cache import work_files, work_folder
from surgery.base.run_folder import MODEL_FOLDER, PATCH_FILE, RUN_FILE, RUN_VERSION, versions
from surgery.cli.options import OutputOptions
from surgery.cli.terminal import tell


def check_paths(
    output: OutputOptions,
    model: str,
    file: Path | None,
    corpus: Path | None,
    base: str | None = None,
    *others: Path | None,
) -> None:
    check_output(output.out, output.force, [part for part in (model, file, corpus, base, *others) if part])
    if corpus:
        check_corpus(corpus)


@contextmanager
def resumable(out: Path) -> Iterator[Path]:
    """A folder beside the output that holds the work so far, until the output is whole."""
    work = out.resolve().with_name(f".{out.resolve().name}.resume")
    if work_files(work):
        tell("An earlier run was interrupted. Its work is used where the inputs are the same.")
    with work_folder(work):
        yield work


def finish(output: OutputOptions, loaded: Any, result: Any, **record: Any) -> None:
    """Apply a result's patch, and write the run."""
    result.patch.apply(loaded)
    write_run(output.out, loaded, result.patch, record | result.record(), output.patch_only)
    tell(f"Wrote {output.out}.")


def write_run(out: PathLike, model: Any, patch: Any, record: Mapping[str, Any], patch_only: bool) -> None:
    """All files appear together. The model is written as it is now."""
    from surgery.checkpoints.saving import input_folders, write_checkpoint
    from surgery.model.adapter import Adapter

    adapter = Adapter(model)
    about = {
        "dtype": str(adapter.dtype).removeprefix("torch."),
        "bos": adapter.encoder.bos,
        "chat": adapter.chat,
        "layers": patch.layers,
    }
    check_output(out, True, input_folders(model))
    with staged(out, folder=True) as draft:
        patch.save(draft / PATCH_FILE)
        if not patch_only:
            write_checkpoint(model, draft / MODEL_FOLDER)
        run = {"version": RUN_VERSION, "versions": versions(), **about, **record}
        write_json(draft / RUN_FILE, run | {"files": stamps(draft)})
