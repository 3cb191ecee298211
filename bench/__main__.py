"""Measure gpuks against its peers, and write docs/benchmarks.md."""

import argparse
import os

from bench import looseness, memory, speed, startup
from bench.report import describe_machine, replace_section

SECTIONS = {
    "peers": ("Against peers", speed.against_peers),
    "awkward": ("Awkward inputs", speed.awkward_inputs),
    "threads": ("Threads and the bootstrap", speed.threads_and_bootstrap),
    "memory": ("Memory and streaming", memory.working_memory),
    "startup": ("Starting up", startup.starting),
    "bound": ("Looseness of the bound", looseness.looseness),
}


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--repeats", type=int, default=3, help="medians are over this many (default: 3)")
    parser.add_argument("--write", action="store_true", help="update the docs page as well as printing")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    os.environ.setdefault("LOGURU_LEVEL", "WARNING")  # illico's log
    for name in args.sections or SECTIONS:
        heading, measure = SECTIONS[name]
        body = measure(args.repeats)
        print(f"## {heading}\n\n{body}\n", flush=True)
        if args.write:
            replace_section("benchmarks.md", heading, body)
    if args.write:
        machine = describe_machine("numpy", "numba", "scipy", "scikit-learn", "scanpy", "illico")
        replace_section("benchmarks.md", "Machine", f"{machine}. Times are medians of at least {args.repeats} repeats.")


if __name__ == "__main__":
    main()
