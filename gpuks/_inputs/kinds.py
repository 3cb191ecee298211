"""Recognising containers without importing the libraries that define them."""

import sys
from typing import Any

# The device types of DLPack that a CUDA kernel can read: device memory and managed memory.
_DLPACK_CUDA = (2, 13)


def is_instance(value: Any, module: str, *names: str) -> bool:
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, name) for name in names))


def is_sparse(value: Any) -> bool:
    return is_instance(value, "scipy.sparse", "spmatrix", "sparray")


def is_cudf(value: Any) -> bool:
    return is_instance(value, "cudf", "DataFrame", "Series", "Index")


def is_device_sparse(value: Any) -> bool:
    return hasattr(value, "tocsc") and is_on_device(getattr(value, "data", None))


def is_on_device(value: Any) -> bool:
    if is_cudf(value) or hasattr(value, "__cuda_array_interface__"):
        return True
    return hasattr(value, "__dlpack_device__") and value.__dlpack_device__()[0] in _DLPACK_CUDA


def is_arrow_table(value: Any) -> bool:
    return is_instance(value, "pyarrow", "Table", "RecordBatch")


def is_stored_dense(value: Any) -> bool:
    return is_instance(value, "h5py", "Dataset") or is_instance(value, "zarr", "Array")


def is_stored_sparse(value: Any) -> bool:
    return is_instance(value, "anndata.abc", "CSRDataset", "CSCDataset")
