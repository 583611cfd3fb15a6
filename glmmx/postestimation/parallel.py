"""Run many small jobs through joblib, so that their results do not depend on who ran them."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from glmmx._progress import progress_bar
from glmmx.estimation import computing
from glmmx.exceptions import ModelError
from glmmx.linalg.indexing import chunks

T = TypeVar("T")

_BATCHES_PER_WORKER = 4  # several, to even out the load; few, as each must prepare its job


def root_seed(seed: Any) -> int:
    """Return the integer from which all random numbers follow; a fresh one for None."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(2**63))
    if isinstance(seed, bool) or not isinstance(seed, Integral) or int(seed) < 0:
        raise ModelError(
            f"seed must be a whole number of zero or more, a NumPy Generator or None, not {seed!r}."
        )
    return int(seed)


def stream(seed: int, number: int) -> np.random.Generator:
    """Return the random numbers of one replicate."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(number,)))


def check_count(n: Any) -> int:
    """Refuse a number of replicates that is not a positive integer."""
    if isinstance(n, bool) or not isinstance(n, Integral) or int(n) < 1:
        raise ModelError(f"n must be a whole number of at least 1, not {n!r}.")
    return int(n)


def run_all(
    prepare: Callable[[], Callable[[Any], T]],
    items: Sequence[Any],
    *,
    n_jobs: int | None,
    progress: bool,
    title: str,
) -> list[T]:
    """Apply to each item the job that ``prepare`` returns; a worker prepares once a batch."""
    import joblib

    if n_jobs is not None and not (isinstance(n_jobs, Integral) and n_jobs != 0):
        raise ModelError(f"n_jobs must be a number of workers, or -1 for all; got {n_jobs!r}.")
    n_workers = min(joblib.effective_n_jobs(n_jobs), len(items))
    with progress_bar(len(items), title, wanted=progress) as bar:
        if n_workers <= 1:
            return _run_batch(prepare, items, bar.update)
        size = -(-len(items) // (_BATCHES_PER_WORKER * n_workers))
        batches = [items[part] for part in chunks(len(items), budget=size)]
        parallel = joblib.Parallel(n_jobs, batch_size=1)
        with suppress(ValueError):  # some backends only report at the end
            parallel = joblib.Parallel(n_jobs, batch_size=1, return_as="generator")
        results: list[T] = []
        with _standard_streams():
            for done in parallel(joblib.delayed(_run_batch)(prepare, each) for each in batches):
                results += done
                bar.update(len(done))
        return results


@contextmanager
def _standard_streams() -> Iterator[None]:
    """Stand in for a missing stdout or stderr, which joblib flushes when it starts a worker."""
    with ExitStack() as stack:
        if sys.stdout is None:
            stack.enter_context(redirect_stdout(stack.enter_context(open(os.devnull, "w"))))
        if sys.stderr is None:
            stack.enter_context(redirect_stderr(stack.enter_context(open(os.devnull, "w"))))
        yield


def _run_batch(
    prepare: Callable[[], Callable[[Any], T]],
    items: Sequence[Any],
    tick: Callable[[int], Any] = int,
) -> list[T]:
    with computing():
        job, results = prepare(), []
        for item in items:
            results.append(job(item))
            tick(1)
    return results
