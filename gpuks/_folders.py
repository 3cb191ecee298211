"""The folders outside the package in which compiled code is kept."""

import os
import sys
import tempfile
from pathlib import Path


def cache_folder() -> Path:
    """The user's own. For one without a home it is a path that cannot be made."""
    home = os.path.expanduser("~")
    base = os.environ.get("XDG_CACHE_HOME") or Path(os.devnull if home == "~" else home, ".cache")
    return Path(os.environ.get("GPUKS_CACHE_DIR") or Path(base, "gpuks"))


def shared_folder() -> Path:
    """Every user of this Python environment reads it, and only `gpuks compile --shared` writes it."""
    return Path(sys.prefix, "share", "gpuks")


def is_writable(folder: Path) -> bool:
    """It is made if it is missing."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True
