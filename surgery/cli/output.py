"""A command's output folder: checked first, resumable meanwhile, and written whole."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

from surgery.base.files import PathLike, check_apart, check_output, claimed, json_text, staged, write_json
from surgery.base.ownership import files_in, stamps, stamps_key, with_checksum
from surgery.base.reading.text import check_corpus
from surgery.base.resources.cache import work_files, work_folder
from surgery.base.run_folder import MODEL_FOLDER, PATCH_FILE, RUN_FILE, RUN_VERSION, versions
from surgery.cli.options import OutputOptions
from surgery.cli.terminal import tell


def check_paths(output: OutputOptions, *inputs: PathLike | None, corpus: Path | None = None) -> None:
    check_output(output.out, output.force, filter(None, (corpus, *inputs)))
    if corpus:
        check_corpus(corpus)


@contextmanager
def resumable(out: Path, alone: bool = True) -> Iterator[Path]:
    """A folder beside the output that holds the work so far, until the output is whole. `alone` bars other runs."""
    work = out.resolve().with_name(f".{out.resolve().name}.resume")
    with claimed(out) if alone else nullcontext(), work_folder(work):
        if work_files(work):
            tell("An earlier run was interrupted. Its work is used where the inputs are the same.")
        yield work


def finish(output: OutputOptions, loaded: Any, result: Any, **record: Any) -> None:
    """Apply a result's patch, and write the run."""
    record["rounded_away"] = result.patch.rounded_away(loaded)
    result.patch.apply(loaded)
    patch_only = output.patch_only or not result.patch.sites  # a copy of the input must not pass for a changed model
    write_run(output.out, loaded, result.patch, record | result.record(), patch_only, output.force)
    tell(f"Wrote {output.out}.")


def write_run(
    out: PathLike, model: Any, patch: Any, record: Mapping[str, Any], patch_only: bool, force: bool = False
) -> None:
    """All files appear together. The model is written as it is now."""
    from surgery.checkpoints.origin import input_folders, lineage_of
    from surgery.checkpoints.saving import write_adapter, write_checkpoint
    from surgery.model.network import Network

    network = Network(model)
    about = {
        "dtype": str(network.dtype).removeprefix("torch."),
        "bos": network.encoder.bos,
        "chat": network.chat,
        "layers": patch.layers,
    }
    check_apart(out, input_folders(model), files_in(Path(out)))
    with staged(out, folder=True, force=force) as draft:
        patch.save(draft / PATCH_FILE)
        if not patch_only:
            write_checkpoint(model, draft / MODEL_FOLDER)
        if (lineage := lineage_of(model)) and lineage.adapter and (patch.sites or not patch_only):
            write_adapter(model, draft / "adapter")
        write_record(draft, {**about, **record})


def write_record(folder: Path, record: Mapping[str, Any]) -> None:
    """`run.json`, with checksums of the folder's files and of itself, by which --force knows them again."""
    head = {"version": RUN_VERSION, "versions": versions()}
    run = json.loads(json_text({**head, **record} | head))
    write_json(folder / RUN_FILE, with_checksum(run | {stamps_key(run): stamps(folder)}))
