"""`surgery verify`: our verdicts on anyone's repair."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Exit, Option

from surgery.base.checkpoints import check_model_name
from surgery.base.choices import parse_layers
from surgery.base.run_folder import patch_file
from surgery.cli import options as o
from surgery.cli.commands.reverse import show_outcomes, within_audit
from surgery.cli.terminal import say, show_json
from surgery.facts.keeping import facts_to_keep


def verify(
    model: o.ModelName,
    repaired: Annotated[str, Argument(metavar="REPAIRED", help="The repaired model, a patch, or a patch's folder.")],
    file: o.FactsFile,
    keep: Annotated[Path | None, Option(metavar="FACTS", help="Facts, or a list of subjects, that must hold.")] = None,
    base: o.Base = None,
    base_revision: o.BaseRevision = None,
    layers: Annotated[str, Option(help="The edited layers, such as 5, 4-8, or auto.")] = "auto",
    as_json: o.AsJson = False,
    *,
    loading: o.ModelOptions,
    reading: o.FileOptions,
) -> None:
    """Judge a repair that was made by any method. Exit with 0 only if the edits are gone and all else is well."""
    chosen = layers if layers == "auto" else parse_layers(layers)
    if not (file_of_patch := patch_file(repaired)):
        check_model_name(repaired, loading.allow_pickle)
    facts, rest = reading.read_all(within_audit(file))
    kept = facts_to_keep(rest.kept + (reading.read_subjects(within_audit(keep)) if keep else []), facts)
    from surgery.verification.verifying import verify
    from surgery.weights.patch import Patch

    repair = Patch.load(file_of_patch) if file_of_patch else repaired
    loaded = loading.load(model, base, base_revision)
    result = verify(
        loaded, facts, repair, kept, layers=chosen, allow_pickle=loading.allow_pickle, likely_layers=rest.layers
    )
    if as_json:
        show_json(result.record())
    else:
        say(f"{result.tally()}.")
        show_outcomes(result)
    raise Exit(0 if result.passed else 1)
