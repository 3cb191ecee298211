"""Public names in pickles. A pickle records a class's or a function's module, so that must never be a private one."""

import sys
from types import ModuleType
from typing import TypeVar

Definition = TypeVar("Definition")

# Where pickles of stored format 1 look for public names.
_FORMER_MODULES = ("_adi", "_agreement", "_markers", "_results", "_screening", "_stability", "_unlabelled")


def public(definition: Definition) -> Definition:
    """Marks a member of `gpuks.__all__`."""
    definition.__module__ = "gpuks"
    return definition


def register_former_modules(names: dict[str, object]) -> None:
    for former in _FORMER_MODULES:
        module = sys.modules[f"gpuks.{former}"] = ModuleType(f"gpuks.{former}")
        vars(module).update(names)
