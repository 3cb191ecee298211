"""Recognises a file by its content, and names the formats that cannot be read."""

import gzip
import importlib
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, Literal

from gpuks._cli.files.text import GZIP_MAGIC

Format = Literal["text", "xlsx", "xls", "parquet", "npy", "hdf5", "zarr", "mtx", "libsvm"]
WORKBOOKS = ("xlsx", "xls")
TABLES = ("text", *WORKBOOKS, "parquet")
HEAD_BYTES = 1 << 16
ZARR_MARKERS = (".zgroup", ".zarray", "zarr.json")

# Patterns for the start of a file. A table's first column may be the gene PAR1.
_BINARY: dict[Format, bytes] = {"npy": rb"\x93NUMPY", "hdf5": rb"\x89HDF", "parquet": rb"PAR1\x15"}
_BINARY["xls"] = rb"\xd0\xcf\x11\xe0"  # also of any workbook with a password
_TEXT: dict[Format, bytes] = {
    "mtx": rb"(?i)%%MatrixMarket",
    "libsvm": rb"(?:[-+]?[\d.,]+\s+)+(?:qid:\d+[ \t]+)?\d+:[-+.\deE]+(?:[ \t]+\d+:|[ \t]*[#\r\n])",
}
_UNPACK = "unpack it first"
_WITH_PANDAS = "read it with pandas.{}, and save it as Parquet or CSV"
BIOM = "a BIOM table", "convert it with `biom convert -i FILE -o table.tsv --to-tsv`, from the package biom-format"
_OTHER = {
    rb"RD[ABX][23]\n|X\n\0\0\0[\x02\x03]": ("R data (RDS or RData)", "save it from R with write.csv, or as h5ad"),
    rb"MATLAB \d": ("a MATLAB file", "save the matrix with writematrix, or as .npy"),
    rb"MuData \(": ("MuData (h5mu)", "write one modality as h5ad"),
    rb"ARROW1\0|FEA1": ("Feather (Arrow)", _WITH_PANDAS.format("read_feather")),
    rb"\$FL[23]": ("an SPSS file", _WITH_PANDAS.format("read_spss")),
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": ("a Stata file", _WITH_PANDAS.format("read_stata")),
    rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}": ("a SAS file", _WITH_PANDAS.format("read_sas")),
    rb"SQLite format 3": ("an SQLite database", "export the table as CSV"),
    rb"\x80[\x02-\x05]": ("a Python pickle, which could run code", "save its content as Parquet, .npy or h5ad"),
    rb"FCS\d\.\d {4}": ("flow cytometry data (FCS)", "export the events as CSV"),
    rb"CDF[\x01\x02\x05]": ("NetCDF", "save the matrix as .npy"),
    rb"##fileformat=VCF|BCF\x02": ("VCF", "export the genotypes as a table of numbers"),
    rb"BAM\x01|CRAM[\x02\x03]": ("aligned reads (BAM or CRAM)", "count them by feature first"),
    rb"%PDF-": ("a PDF document", "save its table as CSV"),
    rb"(?i)\s*<(\?xml|!doctype|html)": ("XML or a web page", "download the data file itself, or save it as CSV"),
    rb'(?s)\s*\{.*"(Biological Observation Matrix|matrix_(element_)?type")': BIOM,
    rb'\s*(\{\s*"[^"]*"\s*:|\[\s*[\[{])': ("JSON", _WITH_PANDAS.format("read_json")),
    rb"version https://git-lfs": ("a Git LFS pointer", "fetch the file itself with git lfs pull"),
    rb"BZh\d1AY": ("packed with bzip2", _UNPACK),
    rb"\xfd7zXZ": ("packed with xz", _UNPACK),
    rb"\x28\xb5\x2f\xfd": ("packed with Zstandard", _UNPACK),
    rb"7z\xbc\xaf|Rar!\x1a": ("a 7-Zip or RAR archive", _UNPACK),
    rb"(?s).{257}ustar[\0 ]": ("a tar archive", _UNPACK),
}
# Patterns for the name of a member of a zip archive.
_OTHER_ARCHIVES = {
    r"xl/workbook\.bin": ("a binary Excel workbook (xlsb)", "save it as .xlsx or .csv"),
    r"content\.xml": ("an OpenDocument file", "save it as .xlsx or .csv"),
    r".*\.npy": ("a NumPy archive (npz)", "save the matrix with numpy.save, or with scipy.io.mmwrite if it is sparse"),
}


def optional(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(f'this needs {module}; in a clone of gpuks, run `pip install ".[{extra}]"`') from error


@contextmanager
def reading_as(path: Path, kind: str, advice: str = "") -> Iterator[None]:
    """Third-party readers raise errors of many types on a damaged file."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(f"{path} cannot be read as {kind}: {error}" + (advice and f"; {advice}")) from error


def refusal(path: Path, what: str, advice: str) -> ValueError:
    return ValueError(f"{path} is {what}, and cannot be read as it is; {advice}")


def _archive_format(path: Path) -> Format:
    with reading_as(path, "an xlsx workbook or another zip archive"), zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if any(Path(member).name in ZARR_MARKERS for member in members):
        return "zarr"
    for pattern, refused in _OTHER_ARCHIVES.items():
        if any(re.fullmatch(pattern, member) for member in members):
            raise refusal(path, *refused)
    if not any(member.lower().startswith("xl") for member in members):
        raise refusal(path, "a zip archive", _UNPACK)
    return "xlsx"


def find_format(path: Path) -> Format:
    """GCT, GEO and ARFF count as "text". A folder may hold Zarr or Matrix Market."""
    if path.is_dir():
        return "zarr" if any((path / name).exists() for name in ZARR_MARKERS) else "mtx"
    if path.exists() and not path.is_file():
        return "text"  # a pipe, which can be read only once
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES)
    if head.startswith(b"PK\x03\x04"):
        return _archive_format(path)
    if is_packed := head.startswith(GZIP_MAGIC):
        # The reader of text says what is wrong with damaged data.
        with suppress(EOFError, gzip.BadGzipFile, zlib.error), gzip.open(path) as unpacked:
            head = unpacked.read(HEAD_BYTES)
    for kind, pattern in _BINARY.items():
        if re.match(pattern, head):
            if is_packed:
                raise refusal(path, f"a gzipped {kind} file", _UNPACK)
            return kind
    for pattern, refused in _OTHER.items():
        if re.match(pattern, head):
            raise refusal(path, *refused)
    if path.suffix.lower() in (".npy", ".h5ad", ".h5", ".loom", ".parquet"):
        raise ValueError(f"{path} is not a valid {path.suffix} file")
    # Without a byte-order mark, the high bytes of UTF-16 and comments.
    text = re.sub(rb"(?m)^#.*", b"", head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")).lstrip()
    return next((kind for kind, pattern in _TEXT.items() if re.match(pattern, text)), "text")
