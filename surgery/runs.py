"""Writing a command's output folder."""

from collections.abc import Mapping
from typing import Any

from surgery.base.files import PathLike, staged, write_json
from surgery.base.runs import MODEL_FOLDER, PATCH_FILE, RUN_FILE, RUN_VERSION, versions
from surgery.model.adapter import Adapter, Model
from surgery.model.saving import write_checkpoint
from surgery.patch import Patch


def write_run(out: PathLike, model: Model, patch: Patch, record: Mapping[str, Any], patch_only: bool) -> None:
    """All files appear together. The model is written as it is now."""
    adapter = Adapter(model)
    about = {"dtype": str(adapter.dtype).removeprefix("torch."), "bos": adapter.encoder.bos, "layers": patch.layers}
    with staged(out, folder=True) as draft:
        patch.save(draft / PATCH_FILE)
        write_json(draft / RUN_FILE, {"version": RUN_VERSION, "versions": versions(), **about, **record})
        if not patch_only:
            write_checkpoint(model, draft / MODEL_FOLDER)
