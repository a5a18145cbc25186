import numpy as np
import pytest

from lostat.core.kernels import aligned


@pytest.mark.parametrize("dtype", [np.float64, np.int32])
@pytest.mark.parametrize("shape", [(1,), (3, 7), (5, 40_000)])
def test_aligned_arrays_start_on_a_cache_line_and_are_of_the_usual_kind(shape, dtype):
    for array in [aligned(*shape, dtype=dtype) for _ in range(8)]:
        assert array.ctypes.data % 64 == 0
        assert (array.shape, array.dtype, array.flags.carray) == (shape, dtype, True)
