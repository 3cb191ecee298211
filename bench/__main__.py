"""Measure gpuks against its peers, and write docs/benchmarks.md."""

import argparse
import os
import warnings

from bench import cells, designs, groups, levels, looseness, memory, precision, speed, startup, targets, two_samples
from bench.report import LONG_CALL, describe_machine, replace_section, replace_tables

# Each function returns the tables of its section, whose text is written on the page, or else the whole section.
SECTIONS = {
    "peers": ("Against peers", speed.against_peers),
    "two-samples": ("Two samples", two_samples.against_scipy),
    "several": ("Several groups", groups.several_groups),
    "maxt": ("maxT with several groups", groups.maxt_by_groups),
    "markers": ("Markers", groups.markers),
    "scaling": ("Ten times the groups", groups.ten_times_the_groups),
    "tables": ("Writing a long table", cells.long_tables),
    "donors": ("Donors", designs.donors),
    "strata": ("Strata", designs.strata),
    "continuous": ("A continuous target", targets.continuous),
    "long": ("Long columns", speed.long_columns),
    "short": ("One short column", speed.one_short_column),
    "awkward": ("Awkward inputs", speed.awkward_inputs),
    "threads": ("Threads and the bootstrap", speed.threads_and_bootstrap),
    "memory": ("Memory and streaming", memory.working_memory),
    "budget": ("A small budget", speed.small_budget),
    "startup": ("Starting up", startup.starting),
    "auto": ("Auto against exact p-values", precision.against_exact),
    "bound": ("Looseness of the bound", looseness.looseness),
    "levels": ("The level at the default seed", levels.level_sweep),
    "effects": ("The size of a gap", two_samples.effect_sizes),
    "design-levels": ("Levels under designs", levels.design_levels),
    "far-tail": ("The far tail under strata and for a continuous target", looseness.far_tail),
}
UNTIMED = {"auto", "bound", "levels", "effects", "design-levels", "far-tail"}


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=f"of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--repeats", type=int, default=3, help="medians are over this many (default: 3)")
    parser.add_argument("--write", action="store_true", help="update the docs page as well as printing")
    args = parser.parse_args()
    if unknown := set(args.sections) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(unknown)}")
    os.environ.setdefault("LOGURU_LEVEL", "WARNING")  # illico's log
    warnings.filterwarnings("ignore", ".*(small beside groups|do not fit in an h5ad file)")
    for name in args.sections or SECTIONS:
        heading, measure = SECTIONS[name]
        measured = measure(args.repeats)
        is_whole = isinstance(measured, str)
        print(f"## {heading}", *([measured] if is_whole else measured), "", sep="\n\n", flush=True)
        if args.write:
            (replace_section if is_whole else replace_tables)("benchmarks.md", heading, measured)
    if args.write and set(args.sections or SECTIONS) - UNTIMED:
        machine = describe_machine("numpy", "numba", "scipy", "scikit-learn", "scanpy", "illico")
        times = (
            f"Times are medians of {args.repeats} repeats or more, but a call of over {LONG_CALL} s may be timed once."
        )
        replace_section("benchmarks.md", "Machine", f"{machine}. {times}")


if __name__ == "__main__":
    main()
