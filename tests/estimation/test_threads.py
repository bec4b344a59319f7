import threading

import pytest

from meginv.estimation.threads import meanwhile, thread_mapper


@pytest.mark.parametrize("threads", [1, 2, 5])
def test_work_that_uses_the_mapper_itself_gives_its_results_in_order(threads):
    with thread_mapper(threads) as mapper:
        later = meanwhile(mapper, lambda: list(mapper(abs, [-1, -2])))
        table = mapper(lambda row: list(mapper(lambda column: 10 * row + column, range(3))), range(7))
        assert list(table) == [[10 * row + column for column in range(3)] for row in range(7)]
        assert later() == [1, 2]


def test_two_threads_work_at_once_and_pass_on_an_error():
    both = threading.Barrier(2, timeout=60)
    with thread_mapper(2) as mapper:
        assert sorted(mapper(lambda _: both.wait(), range(2))) == [0, 1]
        with pytest.raises(ZeroDivisionError):
            list(mapper(lambda number: 1 / number, [2, 1, 0, 3]))
