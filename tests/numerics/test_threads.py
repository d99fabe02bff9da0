import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from maxid_jax.numerics import threads


@pytest.fixture(autouse=True)
def three_threads(monkeypatch):
    monkeypatch.setattr(threads, "thread_count", lambda: 3)


def test_work_is_shared_and_comes_back_in_order():
    together = threading.Barrier(3, timeout=30)
    assert threads.side_by_side(lambda n: (together.wait(), n * n)[1], range(6)) == [0, 1, 4, 9, 16, 25]


def test_callers_in_many_threads_and_nested_calls_get_their_own_results():
    def table(n):
        return threads.side_by_side(lambda a: threads.side_by_side(lambda b: n * a * b, range(4)), range(5))

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(table, range(40))) == [
            [[n * a * b for b in range(4)] for a in range(5)] for n in range(40)
        ]


def test_an_error_in_another_thread_reaches_the_caller():
    caller, together = threading.current_thread(), threading.Barrier(2, timeout=30)

    def work(_):
        together.wait()
        return 1 / (threading.current_thread() is caller)

    with pytest.raises(ZeroDivisionError):
        threads.side_by_side(work, range(2))
