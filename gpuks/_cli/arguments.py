"""The commands and their flags."""

import argparse
import codecs
import re
from functools import partial
from pathlib import Path
from typing import Any, get_args

import gpuks
from gpuks._backends.cpu.native.places import LEVELS
from gpuks._options import Alternative, BackendName, Compare, Correction, MarkerCorrection, Method, NanPolicy, Scale

_SCREEN_EXAMPLES = """examples:
  gpuks screen data.csv --label-column group
  gpuks screen train.csv test.csv --min-effect 0.1
  gpuks screen counts.tsv.gz --labels samples.xlsx --label-column sex -o table.csv --plot page.png
  gpuks screen expression.gct --labels classes.cls --correction maxt --reduced kept.csv
  gpuks screen X.npy --labels y.npy --top-k 50 --stability 200
  gpuks screen cells.h5ad --label-column disease --subject-column donor
  gpuks screen cells.h5ad --label-column cell_type --iterative 10
  gpuks screen data.csv --label-column age --continuous"""
_MARKERS_EXAMPLES = """examples:
  gpuks markers filtered_feature_bc_matrix --labels clusters.csv -o markers.csv
  gpuks markers cells.h5ad --label-column cell_type -o markers.csv
  gpuks markers cells.h5ad --label-column disease --by-column cell_type --subject-column donor --match-depth --normalise
  gpuks markers jan.parquet feb.parquet mar.parquet --reference jan
  gpuks markers counts.csv --labels samples.csv --label-column time --reference Day0 --plot page.pdf"""
_COMPILE_EXAMPLES = """examples:
  gpuks compile
  gpuks compile --shared --processor x86-64-v3 x86-64-v4 --architecture sm_80 sm_90"""
_BESIDE = "it is in the same table as the labels"
_CORRECTIONS = {
    "bh": "Benjamini-Hochberg, the default, holds the expected share of false keeps to ALPHA",
    "by": "Benjamini-Yekutieli does so under any dependence between features",
    "holm": "holds the chance of any false keep to ALPHA",
    "bonferroni": "does the same, and never keeps more",
    "maxt": "does the same by permutations, and gains from correlated features",
    "none": "keeps about ALPHA of the features that do not differ",
}


def _byte_count(text: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?(?:e\d+)?) ?([kmgt]?)i?b?", text.lower())
    if match is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 500M or 2G")
    return int(float(match[1]) * 1024 ** " kmgt".index(match[2] or " "))


def _threshold(text: str) -> float | str:
    try:
        return text if text == "dkw" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor dkw") from None


def _encoding(text: str) -> str:
    try:
        b"a".decode(text, "ignore")
    except LookupError:
        raise argparse.ArgumentTypeError(f"unknown text encoding {text!r}") from None
    return codecs.lookup(text).name


def _delimiter(text: str) -> str:
    character = "\t" if text in ("tab", r"\t") else text
    if len(character) != 1 or character in '"\r\n':
        raise argparse.ArgumentTypeError("the delimiter must be one character, or tab")
    return character


def _line_number(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not the number of a line, counted from 1")
    return int(text)


def _word(text: str) -> str:
    if re.fullmatch(r"\s*[-+]?([.,]?\d[\d.,]*(e[-+]?\d+)?|inf(inity)?)\s*", text, re.I):
        raise argparse.ArgumentTypeError(f"{text!r} is a number, which may be a label or a value; empty those cells")
    return text


def _sample_pattern(text: str) -> str:
    if "*" not in text:
        raise argparse.ArgumentTypeError(f"{text!r} needs a * for the sample's name, as in '* Intensity'")
    return text


def _add_input(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("input")
    add = group.add_argument
    add(
        "data",
        metavar="DATA",
        type=Path,
        nargs="+",
        help="CSV, TSV, Excel, Parquet, GCT, a GEO series matrix, ARFF, libsvm, Matrix Market, .npy, AnnData in h5ad "
        "or Zarr, loom, or Cell Ranger's folder or .h5; text may be gzipped. Several files are one group "
        "each, and need no labels",
    )
    add(
        "--labels",
        metavar="FILE",
        type=Path,
        help="read each sample's group from this sample sheet, list of labels, CLS or .npy file",
    )
    add(
        "--label-column",
        metavar="NAME",
        help="the labels' column in the sample sheet, or else in DATA, by its name or its number from 1",
    )
    add(
        "--strata-column",
        metavar="NAME",
        help=f"compare the groups only within each batch that this column names; {_BESIDE}",
    )
    add(
        "--subject-column",
        metavar="NAME",
        help="count the donors that this column names as the independent units, and not their rows; a donor with rows "
        f"in several groups is paired with itself; {_BESIDE}",
    )
    add(
        "--centre",
        action="store_true",
        help="first subtract the median of each batch or paired donor, which helps if they lie far apart",
    )
    add(
        "--features-in-rows",
        action="store_true",
        help="read each row of DATA as a feature and each column as a sample (default: detected from sample names)",
    )
    add("--id-column", metavar="NAME", help="the column of DATA that names its rows, or of var that names features")
    add(
        "--feature-column",
        metavar="NAME",
        help="in a long table, which has one value a row: the column that names the features. --id-column then names "
        "the samples",
    )
    add("--value-column", metavar="NAME", help="in a long table: the column that holds the values")
    add(
        "--sample-pattern",
        metavar="PATTERN",
        type=_sample_pattern,
        help="how DATA writes the names of the sample sheet, such as '* Intensity' (default: detected)",
    )
    for flag, purpose in (
        ("--ignore-column", "set a column of DATA aside, by name, number or a pattern such as 'QC_*'"),
        ("--ignore-feature", "set a feature aside, be it a row or a column, by name or pattern"),
        ("--include-feature", "screen a feature that would be set aside or warned of, by name or pattern"),
    ):
        add(flag, metavar="NAME", action="append", default=[], help=f"{purpose}; may be repeated")
    add_header = group.add_mutually_exclusive_group().add_argument
    add_header(
        "--no-header", action="store_true", help="the first row of DATA holds values, and not the columns' names"
    )
    add_header("--header-row", metavar="N", type=_line_number, help="the line of DATA with the columns' names, from 1")
    missing = "a word that marks a missing cell, such as Filtered; may be repeated"
    add("--missing", metavar="WORD", type=_word, action="append", default=[], help=missing)
    add(
        "--delimiter",
        metavar="CHAR",
        type=_delimiter,
        help="the character between the cells of DATA, or tab (default: detected)",
    )
    add(
        "--decimal",
        metavar="MARK",
        choices=[".", ","],
        help="the decimal mark in numbers, a point or a comma (default: detected)",
    )
    add(
        "--encoding",
        metavar="NAME",
        type=_encoding,
        help="the encoding of text files, such as cp1251 (default: Unicode, or else cp1252)",
    )
    add("--sheet", metavar="NAME", help="the sheet to read from a DATA workbook (default: the first with a table)")
    add(
        "--label-sheet",
        metavar="NAME",
        help="the sheet to read from a --labels workbook (default: the first with a table)",
    )
    add("--layer", metavar="NAME", help="read this layer of an AnnData or loom file instead of its main matrix")
    add("--use-raw", action="store_true", help="read the raw matrix of an AnnData file instead of its main matrix")
    add = parser.add_argument_group("raw counts").add_argument
    add(
        "--match-depth",
        action="store_true",
        help="discard counts at random until the groups have the same sequencing depth, within any strata and pairs",
    )
    add("--normalise", action="store_true", help="scale each sample to a total of 10,000, and take log1p")


def _add_level(add: Any, corrections: tuple[str, ...]) -> None:
    add(
        "--alpha", type=float, default=0.05, help="keep features whose adjusted p-value is at most this (default: 0.05)"
    )
    add(
        "--min-effect",
        metavar="GAP",
        type=float,
        default=0.0,
        help="test for a gap above this in the population, such as 0.1, where many samples make any gap significant",
    )
    meanings = "; ".join(f"{name}: {meaning}" for name, meaning in _CORRECTIONS.items() if name in corrections)
    add(
        "--correction",
        choices=corrections,
        default="bh",
        help=f"how p-values are adjusted for testing many features. {meanings}",
    )


def _add_screen_rule(parser: argparse.ArgumentParser) -> Any:
    add = parser.add_argument_group("selection").add_argument
    add(
        "--compare",
        choices=get_args(Compare),
        default="pairs",
        help="pairs, the default, takes the largest gap between any two groups; rest tests each group against all "
        "other samples and ranks by p-value, which keeps its power beside small groups",
    )
    _add_level(add, get_args(Correction))
    add(
        "--threshold",
        metavar="T",
        type=_threshold,
        help="keep statistics above this number, without p-values. With dkw, the number is the gap that by the "
        "Dvoretzky-Kiefer-Wolfowitz inequality any feature reaches by chance with probability at most ALPHA",
    )
    add("--top-k", metavar="K", type=int, help="keep the K features that rank first")
    add(
        "--label-error",
        metavar="SHARE",
        type=float,
        default=0.0,
        help="with --threshold dkw: raise the threshold to allow for this share of wrong labels (default: 0)",
    )
    add(
        "--stability",
        metavar="B",
        type=int,
        help="draw the samples again with replacement B times, and report how often each feature is kept",
    )
    add(
        "--iterative",
        metavar="K",
        type=int,
        help="instead of a rule, choose K features one at a time, each for what it adds to a classifier of the others",
    )
    add(
        "--start-with",
        metavar="NAME",
        action="append",
        default=[],
        help="with --iterative: choose this feature first, as one of the K; may be repeated",
    )
    return add


def _add_computing_and_output(parser: argparse.ArgumentParser) -> Any:
    add = parser.add_argument_group("computing").add_argument
    add(
        "--method",
        choices=get_args(Method),
        default="auto",
        help="how p-values are found: exact counts all ways to shuffle the labels, permutation samples them, and bound "
        "gives a proven upper limit. auto, the default, chooses for each test",
    )
    add(
        "--n-permutations",
        metavar="B",
        type=int,
        default=9999,
        help="the most shuffles of the labels for a p-value that is found by permutation; more take longer, and give "
        "smaller and steadier p-values (default: 9999)",
    )
    add(
        "--random-state",
        metavar="SEED",
        type=int,
        default=0,
        help="the seed of all random draws, such as permutations; the same seed gives the same draws (default: 0)",
    )
    add(
        "--nan-policy",
        choices=get_args(NanPolicy),
        default="raise",
        help="what to do with missing values and labels: raise, the default, stops with an error; omit leaves them out",
    )
    add(
        "--backend",
        choices=get_args(BackendName),
        default="auto",
        help="what does the work: cpu is compiled code, cuda an NVIDIA GPU, and numpy slow code that needs no "
        "compiling. auto, the default, takes the one that should finish first",
    )
    add("--n-jobs", metavar="N", type=int, help="how many threads to use (default: one for each usable core)")
    add(
        "--max-memory",
        metavar="SIZE",
        type=_byte_count,
        help="the most memory to work in, besides the data and the results, such as 500M or 2G (default: a quarter of "
        "the usable memory)",
    )
    add(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a progress bar at once, or never (default: only on a terminal, after 2 s)",
    )
    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="write the full table to this file: as CSV, or as TSV or Parquet if it is so named; - is standard output",
    )
    add("--reduced", metavar="FILE", help="write the kept features' values to this file, with a row for each sample")
    add("--plot", metavar="FILE", help="draw one page of plots in this .png, .pdf or .svg file")
    add(
        "--show",
        metavar="N",
        type=int,
        help="how many top features to print (default: 10); for markers, of every group (default: a screenful in all)",
    )
    return add


def _add_compile(parser: argparse.ArgumentParser) -> None:
    add = partial(parser.add_argument, nargs="+", default=[])
    parser.add_argument(
        "--shared",
        action="store_true",
        help="keep the code inside this Python environment, where every user of it finds it, as in a container image",
    )
    add(
        "--processor",
        metavar="LEVEL",
        choices=LEVELS,
        help="compile for all processors of these levels instead of this machine's own: x86-64-v4 needs AVX-512, "
        "x86-64-v3 AVX2, x86-64-v2 SSE4.2, and generic nothing",
    )
    add(
        "--architecture",
        metavar="NAME",
        help="compile for these kinds of GPU, such as sm_80 (default, if CUDA's compiler is installed: this machine's "
        "GPUs, and the common kinds if it has none or with --shared)",
    )
    add(
        "--only",
        metavar="PART",
        help="compile only these parts: cpu, cuda, or a part of cpu such as markers; an unknown name lists them all",
    )
    parser.add_argument(
        "--n-jobs", metavar="N", type=int, help="how many processes to use (default: one a usable core)"
    )


def make_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="gpuks", description=gpuks.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"gpuks {gpuks.__version__}")
    # For the commands that lack these flags.
    parser.set_defaults(strata_column=None, subject_column=None, centre=False, continuous=False)
    parser.set_defaults(by_column=None, match_depth=False, normalise=False)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, examples: str | None = None) -> argparse.ArgumentParser:
        style: dict[str, Any] = {
            "formatter_class": argparse.RawDescriptionHelpFormatter,
            "allow_abbrev": False,
        }
        return commands.add_parser(name, help=purpose, description=purpose, epilog=examples, **style)

    screen = command("screen", "rank the features and keep those that differ between groups", _SCREEN_EXAMPLES)
    _add_input(screen)
    add = _add_screen_rule(screen)
    add("--continuous", action="store_true", help="the labels are numbers, such as age or dose, and not groups")
    _add_computing_and_output(screen)

    markers = command("markers", "test each group against the rest, or against a reference", _MARKERS_EXAMPLES)
    _add_input(markers)
    add = markers.add_argument_group("comparison").add_argument
    add("--reference", metavar="GROUP", help="compare with this group instead of the rest")
    add("--groups", metavar="GROUP", nargs="+", help="test only these groups (default: all)")
    add(
        "--alternative",
        choices=get_args(Alternative),
        default="two-sided",
        help="greater counts only gaps at which the tested group has the higher values, less only those at which it "
        "has the lower ones, and two-sided, the default, both",
    )
    add(
        "--by-column",
        metavar="NAME",
        help=f"repeat the comparison within each subset that this column names, such as cell types; {_BESIDE}",
    )
    _add_level(add, get_args(MarkerCorrection))
    add = _add_computing_and_output(markers)
    add(
        "--scale",
        choices=get_args(Scale),
        help="the scale that the values are on; naming it adds fold changes to the table (default: log1p with "
        "--normalise, and else none)",
    )
    add("--top", metavar="N", type=int, help="write only N features of each group to the table")

    demo = command("demo", "screen the breast cancer data that ships with scikit-learn")
    _add_screen_rule(demo)
    _add_computing_and_output(demo)

    _add_compile(command("compile", "compile the fast code now, so that no later run waits for it", _COMPILE_EXAMPLES))

    add = command(
        "doctor", "report versions and devices, and check each backend's answers against plain NumPy"
    ).add_argument
    add("--full", action="store_true", help="run every check, time the GPU against the CPU, and write a report")
    add("--report", metavar="FILE", type=Path, help="write the report here (default with --full: gpuks-report.txt)")
    add("--size", metavar="FACTOR", type=float, default=1.0, help="scale the jobs that --full times (default: 1)")
    return parser
