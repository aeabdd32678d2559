"""`surgery apply`: write a stored patch into a model, or take it out."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from surgery.base.files import check_output
from surgery.base.run_folder import PATCH_FILE
from surgery.cli import options as o
from surgery.cli.output import write_run
from surgery.cli.terminal import say


def apply(
    model: o.ModelName,
    file: Annotated[Path, Argument(metavar="PATCH", help="A patch file, or the folder that holds it.")],
    output: o.OutputOptions,
    undo: Annotated[bool, Option("--undo", help="Take the patch out instead.")] = False,
    *,
    loading: o.ModelOptions,
) -> None:
    """Write a patch into a model, or take it out."""
    file = file / PATCH_FILE if file.is_dir() else file
    check_output(output.out, output.force, [model, file])
    from surgery.weights.patch import Patch

    patch = Patch.load(file)
    loaded = loading.load(model)
    (patch.undo if undo else patch.apply)(loaded)
    record = {"command": "apply", "model": model, "patch": str(file), "settings": {"undo": undo}, "facts": []}
    write_run(output.out, loaded, patch, record, output.patch_only)
    say(f"{'Undid' if undo else 'Applied'} the patch on layers {patch.layers}, and wrote {output.out}.")
