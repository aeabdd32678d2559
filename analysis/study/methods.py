"""The rows that a study knows by name, and those that a config builds on them."""

from collections.abc import Mapping
from typing import Any

from analysis.study.specs import EditorSpec, MethodSpec
from surgery import SurgeryError
from surgery.base import check_choice, check_flag, check_number, own_function, parse_layers
from surgery.reversal import METHODS, reverse_settings

AUDITS = ("audit", "audit-base")
OF_ALL_EDITS = ("detect", "verify", *AUDITS)  # they run once for an edited model
YARDSTICKS = ("original", "edited", "oracle", *OF_ALL_EDITS)
_OWN_KEYS = ("method", "preset", "layers", "rank", "facts", "prompts", "keep", "with_base", "words")

_KNOWN: Mapping[str, Mapping[str, Any]] = {
    **{name: {"method": name} for name in YARDSTICKS},
    "gates": {"method": "gates", "layers": "auto"},
    "project": {"method": "project", "layers": "auto"},
    "paper": {"method": "gates", "preset": "paper"},
    "released": {"method": "gates", "preset": "released"},
    # A yardstick, so it is measured even where it is broken.
    "reference": {"method": "global", "preset": "released", "max_reference_kl": 1e9},
    "global": {"base": "reference"},
    "reedit": {"method": "reedit"},
    "method-reedit": {"method": "reedit", "editor": "same"},
    "no-ref": {"base": "released", "lambda_ref": 0},
    "no-int": {"base": "released", "lambda_int": 0},
    "no-renorm": {"base": "released", "renormalise": False},
    "no-noise": {"base": "released", "alpha": 0},
    "u-only": {"base": "released", "sides": "u"},
    "v-only": {"base": "released", "sides": "v"},
}


def method_spec(name: str, defined: Mapping[str, Mapping[str, Any]], editor: EditorSpec) -> MethodSpec:
    values = _resolved(name, defined, ())
    own = {key: values.pop(key) for key in _OWN_KEYS if key in values}
    function = own_function("method", own.get("method"), (*METHODS, *YARDSTICKS))
    check_choice("facts", own.get("facts", "edited"), ("edited", "unedited", "both"))
    _check_given(name, own)
    if own.get("rank", "auto") != "auto":
        check_number("rank", own["rank"], 1, whole=True)
    if own.get("layers", "true") not in ("true", "auto"):
        own["layers"] = layer_list(own["layers"])
    if values.get("editor") == "same":
        values |= {"editor": editor.editor, "editor_settings": {**editor.settings, **values.get("editor_settings", {})}}
    reverse_settings(own.get("preset", "default"), 1, {} if function else values, own["method"])
    return MethodSpec(**own, settings=values)


def _check_given(name: str, own: Mapping[str, Any]) -> None:
    """What a method is given beside the model, which it must be able to use."""
    check_choice("prompts", own.get("prompts", "rephrase"), ("rephrase", "edit"))
    check_flag("keep", own.get("keep", False))
    check_number("words", own.get("words", 1), 1, whole=True)
    if not isinstance(base := own.get("with_base", False), bool | str) or base == "":
        raise SurgeryError(f"with_base must be true, false or a model's name; got {base!r}.")
    users = {"prompts": METHODS, "keep": METHODS, "with_base": (*METHODS, *AUDITS), "words": AUDITS}
    for key, methods in users.items():
        if key in own and (own["method"] if ":" not in own["method"] else "gates") not in methods:
            raise SurgeryError(f"the method {name} cannot use {key}, which is for {', '.join(methods)}.")


def layer_list(value: Any) -> tuple[int, ...]:
    return tuple(parse_layers(",".join(map(str, value)) if isinstance(value, list) else str(value)))


def _resolved(name: str, defined: Mapping[str, Mapping[str, Any]], path: tuple[str, ...]) -> dict[str, Any]:
    check_choice("method", name, [*_KNOWN, *defined])
    if name in path:
        raise SurgeryError(f"the method {name} is its own base.")
    values = {**_KNOWN.get(name, {}), **defined.get(name, {})}
    base = values.pop("base", None)
    return values if base is None else _resolved(base, defined, (*path, name)) | values
