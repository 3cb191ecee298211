"""Timing, and Markdown for the pages that the scripts write."""

import platform
import re
import time
from importlib import metadata
from pathlib import Path

from gpuks._machine import usable_cores

DOCS = Path(__file__).resolve().parents[1] / "docs"


def timed(function, *args, **options):
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function(*args, **options)
    return time.perf_counter() - start, result


def seconds(value):
    return f"{value * 1000:.0f} ms" if value < 1 else f"{value:.3g} s" if value < 1000 else f"{value:,.0f} s"


def ratio(value):
    return f"{value:.1f}x" if value < 20 else f"{value:,.0f}x"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def describe_machine(*packages):
    cpu = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else None
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    processor = model[1] if model else platform.machine()
    return f"{processor}, {usable_cores()} cores, Python {platform.python_version()}, {versions}"


def replace_section(page, heading, body):
    """Rewrite what stands under one second-level heading of a docs page, or add it."""
    path, section = DOCS / page, f"## {heading}\n\n{body.strip()}\n\n"
    text, found = re.subn(rf"(?ms)^## {re.escape(heading)}\n.*?(?=^## |\Z)", lambda match: section, path.read_text())
    path.write_text((text if found else f"{text.rstrip()}\n\n{section}").rstrip() + "\n")
