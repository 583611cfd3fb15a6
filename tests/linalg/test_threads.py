import os
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from types import SimpleNamespace

import pytest
from threadpoolctl import ThreadpoolController

from glmmx.linalg import single_thread, threads

BLAS = ThreadpoolController().select(user_api="blas")
pytestmark = pytest.mark.skipif(
    {each.get("threading_layer") for each in BLAS.info()} != {"pthreads"},
    reason="needs a limit that holds for the whole process",
)


def counts():
    return {each["num_threads"] for each in BLAS.info()}


@pytest.fixture
def two_threads():
    """Two BLAS threads, set by a Python thread that has ended and so owns nothing."""
    with BLAS.limit(limits=None):  # drops any claim of the main thread
        pass
    with ThreadPoolExecutor(1) as other:
        limit = other.submit(BLAS.limit, limits=2).result()
    yield
    with limit:
        pass


@contextmanager
def held_elsewhere():
    """Have another Python thread enter the limit; yield a function that makes it leave."""
    with ThreadPoolExecutor(1) as other, ExitStack() as stack:
        other.submit(stack.enter_context, single_thread()).result()
        try:
            yield lambda: other.submit(stack.close).result()
        finally:
            other.submit(stack.close).result()


@pytest.mark.parametrize("owned", [False, True])
def test_the_last_to_leave_restores_the_limit(two_threads, owned):
    with ExitStack() as user, ExitStack() as own:
        if owned:
            user.enter_context(BLAS.limit(limits=2))
        own.enter_context(single_thread())
        with held_elsewhere() as leave:
            own.close()
            assert counts() == {1}
            leave()
            assert counts() == {2}


def test_another_thread_can_set_a_limit_after_an_error(two_threads):
    def user():
        with BLAS.limit(limits=3):
            return counts()

    with pytest.raises(KeyError), single_thread(), single_thread():
        raise KeyError
    assert counts() == {2}
    with ThreadPoolExecutor(1) as other:
        assert other.submit(user).result() == {3}


def test_a_limit_that_the_user_sets_meanwhile_stands(two_threads):
    with held_elsewhere():
        BLAS.limit(limits=3)
    assert counts() == {3}


def test_idle_cores_are_lent_up_to_the_users_limit(two_threads, monkeypatch):
    monkeypatch.setattr(threads, "_idle_cores", lambda: 7)
    with single_thread():
        with threads.threads_for(5000):
            assert counts() == {2}
        assert counts() == {1}
    assert counts() == {2}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_is_free_of_other_threads_limits(two_threads):
    with held_elsewhere(), warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # of forking with threads
        if not (child := os.fork()):
            seen = []
            try:
                seen.append(counts())
                with single_thread():
                    seen.append(counts())
            finally:
                os._exit([*seen, counts()] != [{2}, {1}, {2}])
        assert os.waitpid(child, 0)[1] == 0
        assert counts() == {1}


def test_a_limit_for_each_thread_is_restored_by_each(monkeypatch):
    state = threading.local()
    library = SimpleNamespace(
        internal_api="mkl",
        get_num_threads=lambda: getattr(state, "count", 4),
        set_num_threads=lambda count: setattr(state, "count", count),
    )
    pools = [threads._Pool(library)]
    monkeypatch.setattr(threads, "_pools", lambda: pools)
    with held_elsewhere():
        with single_thread():
            assert library.get_num_threads() == 1
        assert library.get_num_threads() == 4


def test_an_interrupt_while_leaving_still_restores_the_limit(two_threads, monkeypatch):
    def interrupt(*_):
        monkeypatch.undo()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), single_thread():
        monkeypatch.setattr(threads._Pool, "lend", interrupt)
    assert counts() == {2}
