import threading

import numpy as np
import pytest

from jaxcs.core.compiling import jit_to_keep, while_compiling


def test_another_thread_hears_of_a_kernels_output_only_when_it_is_compiled():
    kernel, heard = jit_to_keep(static=0)(lambda values: values[1:]), []
    for size in (3, 3, 5):
        with while_compiling(lambda output: heard.append((output.shape, threading.current_thread()))):
            kernel(np.ones(size, np.float32))
    assert [shape for shape, _ in heard] == [(2,), (4,)]
    assert threading.current_thread() not in [thread for _, thread in heard]


def test_the_failure_of_that_thread_spoils_no_answer():
    with while_compiling(lambda _: 1 / 0):
        assert jit_to_keep(static=0)(lambda values: 2 * values)(np.float32(3)) == 6


def test_ctrl_c_does_not_wait_for_that_thread():
    release, waited = threading.Event(), []
    with pytest.raises(KeyboardInterrupt), while_compiling(lambda _: waited.append(release.wait(60))):
        jit_to_keep(static=0)(lambda values: 2 * values)(np.float32(3))
        raise KeyboardInterrupt
    assert not waited
    release.set()
