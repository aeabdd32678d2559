"""Keyword arguments onto a frozen dataclass."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any, TypeVar

from surgery.base.errors import SurgeryError, shown

T = TypeVar("T")


def overridden(settings: T, changes: Mapping[str, Any]) -> T:
    held: Any = settings
    known = [field.name for field in fields(held)]
    if unknown := sorted(set(changes) - set(known)):
        raise SurgeryError(f"There is no setting called {', '.join(unknown)}. The settings are: {', '.join(known)}.")
    return replace(held, **changes)


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool):
        raise SurgeryError(f"{name} must be true or false; got {shown(value)}.")
