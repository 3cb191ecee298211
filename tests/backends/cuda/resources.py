"""What the assembler reports of each kernel."""

import re
from typing import NamedTuple

from gpuks._device.compiler import compile_variant

ARCHITECTURES = ("sm_75", "sm_80", "sm_90", "sm_100", "sm_120")


class Resources(NamedTuple):
    registers: int
    shared_bytes: int
    local_bytes: int  # spills and stack


def kernel_resources(variant, architecture, *options):
    """The resources of each kernel of a variant, by name, and the variant's cubin."""
    # NVRTC's own cache would answer without running the assembler.
    cubin, log = compile_variant(variant, architecture, "--ptxas-options=-v", "--no-cache", *options)
    assert "warning" not in log, log
    found = {}
    for section in log.split("Compiling entry function '")[1:]:
        local = re.search(r"(\d+) bytes stack frame, (\d+) bytes spill stores, (\d+) bytes spill loads", section)
        shared, registers = (
            re.search(r"(\d+) bytes smem", section),
            re.search(r"Used (\d+) registers", section),
        )
        found[section.split("'")[0]] = Resources(
            int(registers[1]), int(shared[1]) if shared else 0, sum(map(int, local.groups()))
        )
    return found, cubin
