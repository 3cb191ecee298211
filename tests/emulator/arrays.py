"""Arrays in the emulated GPU's memory, with the interfaces that real device arrays have."""

import numpy as np


class EmulatedArray:
    """Like a CuPy array. Its values arrive by work on `stream`, so reading it on another stream gives poison."""

    def __init__(self, driver, values, view=lambda whole: whole, device=0, stream=1):
        values, queue = np.array(values), driver.stream(device, stream)
        self._pointer = driver.allocate(queue, max(values.nbytes, 1))
        whole = np.ndarray(values.shape, values.dtype, self._pointer.owner.bytes, strides=values.strides)
        queue.pending.append(lambda: np.copyto(whole, values))
        self.host = view(whole)
        self.__cuda_array_interface__ = {**self.host.__array_interface__, "stream": stream}


class DLPackArray:
    """Has DLPack alone. The emulated driver takes the array itself for a capsule."""

    def __init__(self, array):
        self._array = array

    def __dlpack_device__(self):
        return 2, 0

    def __dlpack__(self):
        return self._array


class EmulatedSparse:
    """Like a CuPy sparse matrix where there is no cuSPARSE."""

    def __init__(self, driver, matrix):
        self.format, self.shape = matrix.format, matrix.shape
        for name in ("data", "row", "col") if matrix.format == "coo" else ("data", "indices", "indptr"):
            setattr(self, name, EmulatedArray(driver, getattr(matrix, name)))

    def tocsc(self):
        raise ImportError("libcusparse")
