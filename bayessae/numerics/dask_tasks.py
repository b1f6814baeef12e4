"""Run tasks on the cluster of the active Dask client, if there is one, with the results in order."""

import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import Any
from uuid import uuid4


def active_client() -> Any:
    """Return the caller's Dask client. A task that already runs on a worker gets None, and does its own work."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    try:
        distributed.get_worker()
    except ValueError:  # This is no worker.
        try:
            return distributed.default_client()
        except ValueError:  # There is no client.
            return None
    return None


def each[T](function: Callable[..., T], tasks: Iterable[tuple[Any, ...]], local: bool = False) -> Iterator[T]:
    """Yield ``function(*task)`` for each task. Only a few tasks are out at a time, which bounds the memory.

    Arguments travel with their tasks, so the scheduler can repeat any task whose worker is lost.
    """
    client = None if local else active_client()
    if client is None:
        yield from (function(*task) for task in tasks)
        return
    waiting: deque[Any] = deque()
    threads = max(sum(client.nthreads().values()), 1)
    most_waiting = 2 * threads + 1  # Each thread has a task to run, and one to follow it.
    for task in tasks:
        waiting.append(client.submit(_Call(function, task), pure=False, key=f"bayessae-{uuid4().hex}"))
        if len(waiting) >= most_waiting:
            yield waiting.popleft().result()
    while waiting:
        yield waiting.popleft().result()


class _Call:
    """Hides the arguments from Dask, which would search them for keys of its own."""

    def __init__(self, function: Callable[..., Any], task: tuple[Any, ...]) -> None:
        self.function = function
        self.task = task

    def __call__(self) -> Any:
        return self.function(*self.task)
