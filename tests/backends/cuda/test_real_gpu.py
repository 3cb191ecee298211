"""What only a real device can show. The tests that take the `backend` fixture run on it too."""

import numpy as np
import pytest

import gpuks
from gpuks._device.availability import find_problem
from tests.data import assert_same_result, awkward_columns, labels_for

pytestmark = pytest.mark.skipif(find_problem() is not None, reason="needs a GPU")


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_cupy_arrays_on_a_stream_of_their_own(dtype):
    import cupy

    rng = np.random.default_rng(0)
    X, labels = awkward_columns(rng, 5000, dtype), labels_for(rng, 5000, 4)
    with cupy.cuda.Stream(non_blocking=True):
        result = gpuks.screen(cupy.asarray(X), labels, correction="maxt")
    assert result.backend == "cuda"
    assert_same_result(result, gpuks.screen(X, labels, correction="maxt", backend="cpu"))
