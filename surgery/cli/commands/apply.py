"""`surgery apply`: write a stored patch into a model, or take it out."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from surgery.base.checkpoints import PICKLE_ADVICE
from surgery.base.errors import SurgeryError
from surgery.base.files import claimed
from surgery.base.run_folder import PATCH_FILE
from surgery.cli import options as o
from surgery.cli.output import check_paths, write_run
from surgery.cli.terminal import say


def apply(
    model: o.ModelName,
    file: Annotated[Path, Argument(metavar="PATCH", help="A patch, its folder, or a .pth of changed matrices.")],
    output: o.OutputOptions,
    undo: Annotated[bool, Option("--undo", help="Take the patch out instead.")] = False,
    base: o.Base = None,
    *,
    loading: o.ModelOptions,
) -> None:
    """Write a patch into a model, or take it out."""
    file = file / PATCH_FILE if file.is_dir() else file
    check_paths(output, model, file, base)
    pickled = file.suffix.lower() in (".pth", ".pt", ".bin")
    if pickled and undo:
        raise SurgeryError(f"{file} holds the changed matrices, and not the old ones, so it cannot be undone.")
    if pickled and not loading.allow_pickle:
        raise SurgeryError(f"{file} is a pickle, and pickles can be hostile. {PICKLE_ADVICE}")
    from surgery.checkpoints.pickles import read_pickled
    from surgery.model.network import Network
    from surgery.weights.changed_tensors import write_changed
    from surgery.weights.patch import Patch

    record: dict[str, Any] = {"command": "apply", "model": model, "patch": str(file), "facts": []}
    record["settings"] = {"undo": undo}
    with claimed(output.out):
        if pickled:
            tensors, loaded = read_pickled(file), loading.load(model, base)
            patch = write_changed(Network(loaded), tensors, file)
        else:
            patch, loaded = Patch.load(file), loading.load(model, base)
            record["rounded_away"] = patch.rounded_away(loaded)
            (patch.undo if undo else patch.apply)(loaded)
        # A pickle may change tensors that no patch holds. Otherwise an empty patch would give a copy of the input.
        patch_only = output.patch_only or not (pickled or patch.sites)
        write_run(output.out, loaded, patch, record, patch_only, output.force)
    say(f"{'Undid' if undo else 'Applied'} the patch on layers {patch.layers}, and wrote {output.out}.")
