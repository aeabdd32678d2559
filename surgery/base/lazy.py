"""A package's public names, imported on first use, so that asking for help does not wait for torch."""

from collections.abc import Collection, Mapping
from importlib import import_module
from typing import Any


def fetch(package: str, homes: Mapping[str, Collection[str]], name: str) -> Any:
    for home, names in homes.items():
        if name in names:
            return getattr(import_module(f"{package}.{home}"), name)
    raise AttributeError(f"module {package!r} has no attribute {name!r}")
