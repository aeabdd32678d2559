"""Arguments that several commands share."""

import json
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from surgery.base.checkpoints import check_model_name
from surgery.base.choices import DTYPES
from surgery.base.errors import SurgeryError, check_choice, shown
from surgery.base.hub import download
from surgery.base.ownership import model_folders
from surgery.facts.fact import Fact
from surgery.facts.layouts import Leftovers
from surgery.facts.reading import read_fact_file, read_subjects_or_facts

_ModelOption = partial(Option, rich_help_panel="Model")
_FileOption = partial(Option, rich_help_panel="Fact file")
_OutputOption = partial(Option, rich_help_panel="Output")

ModelName = Annotated[str, Argument(metavar="MODEL", help="A model or a peft adapter: a folder, hub name or .gguf.")]
FactsFile = Annotated[Path, Argument(metavar="FACTS", help="A JSON, JSON Lines, CSV, TSV, xlsx or Parquet file.")]
Device = Annotated[str | None, _ModelOption(help="Such as cpu or cuda:1. Default: CUDA if present.")]
Force = Annotated[bool, _OutputOption("--force", help="Replace an earlier output in --out.")]
Base = Annotated[str | None, Option(metavar="MODEL", help="The model before the edits. Default: an adapter's base.")]
BaseRevision = Annotated[str | None, Option(help="The base's commit, tag or branch on the hub.")]
AsJson = Annotated[bool, Option("--json", help="Print JSON.")]
Corpus = Annotated[Path | None, Option(metavar="FILE", help="General text or .npz covariances, for key statistics.")]
Settings = Annotated[list[str] | None, Option("--set", metavar="NAME=VALUE", help="Change one setting. Repeatable.")]


@dataclass(frozen=True)
class ModelOptions:
    """How a command loads its models. The fields are `surgery.load`'s arguments."""

    device: Device = None
    device_map: Annotated[str | None, _ModelOption(help="Spread over devices, such as auto.")] = None
    dtype: Annotated[str | None, _ModelOption(help="float32, bfloat16 or float16. Default: the checkpoint's.")] = None
    bos: Annotated[bool | None, _ModelOption(help="Start prompts with BOS. Default: as the tokenizer does.")] = None
    trust_remote_code: Annotated[bool, _ModelOption("--trust-remote-code", help="Run the checkpoint's code.")] = False
    chat: Annotated[bool, _ModelOption("--chat", help="Put prompts through the tokenizer's chat template.")] = False
    allow_pickle: Annotated[bool, _ModelOption("--allow-pickle", help="Read .bin and .pth, as plain tensors.")] = False
    revision: Annotated[str | None, _ModelOption(help="MODEL's commit, tag or branch on the hub.")] = None

    def load(self, name: str, base: str | None = None, base_revision: str | None = None) -> Any:
        if base_revision and not base:
            raise SurgeryError("--base-revision needs --base.")
        for checkpoint in (name, base) if base else (name,):
            check_model_name(checkpoint, self.allow_pickle)
        if self.dtype is not None:
            check_choice("--dtype", self.dtype, DTYPES)
        if not model_folders(name):
            download(name, self.revision, self.allow_pickle)  # if it fails, then before torch's slow import
        from surgery.checkpoints.loading import load

        return load(name, base=base, base_revision=base_revision, **asdict(self))


@dataclass(frozen=True)
class FileOptions:
    """How a command reads its fact file. The fields are `surgery.read_facts`'s arguments."""

    skip_invalid: Annotated[bool, _FileOption("--skip-invalid", help="Go on without unusable records.")] = False
    encoding: Annotated[str | None, _FileOption(help="A legacy code page, such as cp1251.")] = None

    def read(self, file: Path, need_targets: bool = False) -> list[Fact]:
        return read_fact_file(file, self.skip_invalid, self.encoding, need_targets)[0]

    def read_all(self, file: Path, may_be_none: bool = False) -> tuple[list[Fact], Leftovers]:
        return read_fact_file(file, self.skip_invalid, self.encoding, need_targets=False, may_be_none=may_be_none)

    def read_subjects(self, file: Path) -> list[Fact]:
        return read_subjects_or_facts(file, self.skip_invalid, self.encoding)


@dataclass(frozen=True)
class OutputOptions:
    """Where a command writes its patch and its model."""

    out: Annotated[Path, _OutputOption(metavar="DIR", help="The folder to write.")]
    force: Force = False
    patch_only: Annotated[bool, _OutputOption("--patch-only", help="Leave the checkpoint out.")] = False


def parse_settings(pairs: list[str] | None) -> dict[str, Any]:
    settings = {}
    for pair in pairs or []:
        name, equals, text = pair.partition("=")
        if not equals:
            raise SurgeryError(f"--set takes NAME=VALUE, such as epochs=40; got {shown(pair)}.")
        try:
            value = json.loads({"none": "null", "true": "true", "false": "false"}.get(text.lower(), text))
        except (ValueError, RecursionError):
            value = text
        settings[name.strip().replace("-", "_")] = value
    return settings
