"""Work on several threads, for libraries that let go of Python's lock while they compute."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")


def on_threads(
    function: Callable[..., T], tasks: Iterable[tuple[Any, ...]], threads: int
) -> Iterator[T]:
    """Yield the result of each task in order. Only a few run ahead, which bounds the memory."""
    with ThreadPoolExecutor(threads) as pool:
        running: deque[Future[T]] = deque()
        for task in tasks:
            running.append(pool.submit(function, *task))
            if len(running) > threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
