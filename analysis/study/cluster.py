"""Cells on a Ray cluster. Checkpoints, patches and results all travel through Ray, so no disk is shared."""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from analysis.study.folder import Folder
from analysis.study.specs import Cell, Edit, ModelSpec, by_edit, failure
from surgery import SurgeryError
from surgery.base import staged

_CHUNK = 1 << 28

Shipment = dict[str, list[Any]]
"""A local checkpoint: for each file, references to its pieces."""


def run_on_cluster(
    address: str, cells: Sequence[Cell], folder: Folder, cpus: float, gpus: float
) -> Iterator[tuple[Cell, dict[str, Any]]]:
    with _connected(address) as ray:
        room = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        if not any(node.get("CPU", 0) >= cpus and node.get("GPU", 0) >= gpus for node in room):
            raise SurgeryError(f"No node at {address} has the {cpus} CPUs and {gpus} GPUs that a cell asks for.")
        make, run = (ray.remote(num_cpus=cpus, num_gpus=gpus)(task) for task in (_make_edit, _run_cell))
        shipments: dict[str, Shipment] = {}
        editing: dict[Any, list[Cell]] = {}
        running: dict[Any, Cell] = {}

        def start(group: list[Cell]) -> None:
            edit = group[0].edit
            patch = ray.put(folder.edit_file(edit.name).read_bytes())
            running.update({run.remote(cell, patch, shipments[edit.model.path]): cell for cell in group})

        for edit, group in by_edit(cells):
            if edit.model.path not in shipments:
                shipments[edit.model.path] = _ship(ray, edit.model)
            if folder.stored_edit(edit.name) is None:
                editing[make.remote(edit, shipments[edit.model.path])] = group
            else:
                start(group)
        while editing or running:
            (done,), _ = ray.wait([*editing, *running])
            group = editing.pop(done) if (was_edit := done in editing) else [running.pop(done)]
            try:
                value = ray.get(done)
            except ray.exceptions.RayError as error:
                yield from ((cell, failure(getattr(error, "cause", error))) for cell in group)
                continue
            if was_edit:
                with staged(folder.edit_file(group[0].edit.name)) as draft:
                    draft.write_bytes(value)
                start(group)
            else:
                yield group[0], value


@contextmanager
def _connected(address: str) -> Iterator[Any]:
    try:
        import ray
    except ImportError:
        raise SurgeryError("--ray needs Ray. In the project's folder, run: pip install '.[ray]'") from None
    if ray.is_initialized():  # the caller's own connection, which stays
        yield ray
        return
    try:
        ray.init(address, log_to_driver=False, logging_level="error")
    except (ConnectionError, ValueError, RuntimeError, ray.exceptions.RayError) as error:
        raise SurgeryError(f"Cannot reach a Ray cluster at {address}: {error}") from error
    try:
        yield ray
    finally:
        ray.shutdown()


def _ship(ray: Any, model: ModelSpec) -> Shipment:
    if model.stamp is None:  # a name, which each node fetches for itself
        return {}
    path, shipment = Path(model.path), {}
    for file in [path] if path.is_file() else filter(Path.is_file, path.iterdir()):
        if file.suffix not in (".bin", ".pt", ".pth"):
            with file.open("rb") as handle:
                shipment[file.name] = [ray.put(piece) for piece in iter(lambda: handle.read(_CHUNK), b"")]
    return shipment


@contextmanager
def _worker(model: ModelSpec, shipment: Shipment) -> Iterator[tuple[Any, Path]]:
    import ray

    from analysis.study.worker import Worker

    with tempfile.TemporaryDirectory() as scratch:
        (home := Path(scratch, "model")).mkdir()
        for name, pieces in shipment.items():
            with (home / name).open("wb") as handle:
                handle.writelines(ray.get(piece) for piece in pieces)
        path = home / Path(model.path).name if model.path.endswith(".gguf") else home
        yield Worker(model, None, str(path) if shipment else None), Path(scratch, "patch.safetensors")


def _make_edit(edit: Edit, shipment: Shipment) -> bytes:
    with _worker(edit.model, shipment) as (worker, file):
        worker.edit(edit).save(file)
        return file.read_bytes()


def _run_cell(cell: Cell, patch: bytes, shipment: Shipment) -> dict[str, Any]:
    from surgery import Patch

    with _worker(cell.edit.model, shipment) as (worker, file):
        file.write_bytes(patch)
        return worker.run(cell, Patch.load(file))
