import threading

import pytest

from napari_speckle._base import finish
from napari_speckle._base.spare_cores import head_start, in_parallel, side_by_side, spare_cores


def counting(last, log):
    try:
        for number in range(last):
            log.append(number)
            yield number / last
    finally:
        log.append("closed")
    return last


@pytest.mark.parametrize("spare", [0, 1, 3])
@pytest.mark.parametrize("count", [0, 1, 9])
def test_results_keep_their_order(spare, count):
    with spare_cores(spare):
        assert in_parallel(lambda n: n * n, range(count)) == [n * n for n in range(count)]
        assert finish(side_by_side(counting(n, []) for n in range(count))) == list(range(count))


def test_calls_overlap_only_on_spare_cores():
    both = threading.Barrier(2)
    with spare_cores(1):
        assert sorted(in_parallel(lambda _: both.wait(60), "ab")) == [0, 1]
    assert set(in_parallel(lambda _: threading.get_ident(), "abc")) == {threading.get_ident()}


def test_an_error_on_a_spare_core_reaches_the_caller():
    both = threading.Barrier(2)
    with spare_cores(1), pytest.raises(ZeroDivisionError):
        in_parallel(lambda n: both.wait(60) + 1 / n, [0, 1])


@pytest.mark.parametrize("spare", [0, 1])
def test_steps_that_are_taken_over_are_each_done_once(spare):
    log = []
    with spare_cores(spare), head_start(counting(20_000, log)) as rest:
        assert finish(rest) == 20_000
    assert log == [*range(20_000), "closed"]


def test_steps_that_are_not_needed_are_stopped_and_their_errors_ignored():
    begun, log = threading.Event(), []

    def failing():
        yield 0.0
        begun.set()
        raise ValueError("a spoilt frame")

    def endless():
        begun.set()
        yield from counting(10**12, log)

    with spare_cores(1):
        for steps in (failing, endless):
            begun.clear()
            with head_start(steps()):
                assert begun.wait(60)
        begun.clear()
        with head_start(failing()) as rest, pytest.raises(ValueError, match="spoilt"):
            begun.wait(60)
            finish(rest)
    assert log[-1] == "closed"
