"""Keeps quantizing from crawling when another process wants the same cores."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import torch

_SHARED_OUT = 2**15  # elements a thread; ATen gives fewer to one thread


@contextmanager
def threads_that_sleep() -> Iterator[None]:
    """After each operator OpenMP's threads spin for milliseconds, on the core that the thread they
    wait for may need. That is set when torch loads, but they also stop once OpenMP has more threads
    than cores. So a second team is started, and left asleep."""
    threads, done = torch.get_num_threads(), threading.Event()

    def park() -> None:
        torch.ones(threads * _SHARED_OUT, dtype=torch.uint8)
        done.wait()

    parked = threading.Thread(target=park, name="coquant-parked", daemon=True)
    parked.start()
    try:
        yield
    finally:
        done.set()
        parked.join()
