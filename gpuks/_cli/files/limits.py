"""Limits on files that are read whole. Matrices in .npy, HDF5 and Zarr are streamed, and have none."""

MAX_FILE_BYTES = 2 << 30  # of text or a workbook, both as stored and unpacked
MAX_LINE_BYTES = 64 << 20
MAX_LINES = 20_000_000  # also the rows or columns of a sparse matrix in text
MAX_CELLS = 1_000_000_000  # of a text or Parquet table, or stored in a Matrix Market file
MAX_SHEET_CELLS = 100_000_000


def too_large(path: object, what: str, limit: int, unit: str = "bytes") -> ValueError:
    return ValueError(
        f"{path}: {what} exceeds the limit of {limit:,} {unit}; larger matrices can be given as .npy or .h5ad"
    )
