"""Timing, and Markdown for the pages that the scripts write."""

import platform
import re
import statistics
import time
from importlib import metadata
from pathlib import Path

from gpuks._machine import usable_cores

DOCS = Path(__file__).resolve().parents[1] / "docs"
LONG_CALL = 3  # seconds


def timed(function, *args, **options):
    """The seconds that a call takes, and its result."""
    start = time.perf_counter()
    result = function(*args, **options)
    return time.perf_counter() - start, result


def median_time(repeats, function, *args, **options):
    """As `timed`, over repeats on the same data. A long call varies little, and is timed once."""
    first, result = timed(function, *args, **options)
    later = [timed(function, *args, **options)[0] for _ in range(repeats - 1 if first < LONG_CALL else 0)]
    return statistics.median([first, *later]), result


def seconds(value):
    return f"{value * 1000:.0f} ms" if value < 1 else f"{value:.3g} s" if value < 1000 else f"{value:,.0f} s"


def ratio(value):
    return f"{value:.2f}x" if value < 2 else f"{value:.1f}x" if value < 20 else f"{value:,.0f}x"


def speed_up(own, theirs):
    """A peer's time over gpuks's. Every comparison of speeds has this direction."""
    return f"**{ratio(theirs / own)}**"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def describe_machine(*packages):
    cpu = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", cpu.read_text()) if cpu.exists() else None
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in packages)
    processor = model[1] if model else platform.machine()
    return f"{processor}, {usable_cores()} cores, Python {platform.python_version()}, {versions}"


def _section(heading):
    return rf"(?ms)^## {re.escape(heading)}\n.*?(?=^## |\Z)"


def replace_section(page, heading, body, before="Machine"):
    """Rewrite what stands under one second-level heading of a docs page, or add it before another or last."""
    path, section = DOCS / page, f"## {heading}\n\n{body.strip()}\n\n"
    text, found = re.subn(_section(heading), lambda match: section, path.read_text())
    if not found:
        text = re.sub(rf"(?m)^(?=## {re.escape(before)}\n)|\Z", lambda match: section, f"{text.rstrip()}\n\n", count=1)
    path.write_text(text.rstrip() + "\n")


def replace_tables(page, heading, tables):
    """Rewrite the tables under one heading, in order, and keep the text around them."""
    section = re.search(_section(heading), (DOCS / page).read_text())
    texts = re.split(r"(?m)^\|.*(?:\n\|.*)*", section[0].partition("\n")[2]) if section else [""]
    if len(texts) != len(tables) + 1:
        raise ValueError(f"{page} has {len(texts) - 1} tables under {heading!r}, but {len(tables)} were measured")
    replace_section(page, heading, "".join(text + own for text, own in zip(texts, [*tables, ""], strict=True)))
