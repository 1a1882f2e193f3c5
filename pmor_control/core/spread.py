"""Factorisations of one large object at many places, wherever joblib is told to run them."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from .memory import available_bytes
from .parallel import Workers, single_threaded_blas

_NEGLIGIBLE = 1e7  # bytes for a task, of which any machine has room for one on each core

Spread = Callable[[Callable[..., Any], Iterable[Any]], list[Any]]
"""Applies ``function(shared, item)`` to each item, in order."""


@contextmanager
def spreading(shared: Any, workers: Workers, here: Workers, bytes_each: float) -> Iterator[Spread]:
    """Work runs on the threads `here`, unless `joblib.parallel_config` names a backend.

    A cluster gets `shared` once. On this machine, no more tasks of `bytes_each` run at a time
    than fit in its memory.
    """
    room = max(1, int(available_bytes() / bytes_each)) if bytes_each > _NEGLIGIBLE else 1000
    if (named := _named_backend()) is None:
        threads = Workers(min(here.count, room), False)
        yield lambda function, items: threads.map(partial(function, shared), items)
        return
    from joblib import Parallel, delayed

    backend, n_jobs = named
    count = workers.n_jobs or n_jobs or -1
    if (client := getattr(backend, "client", None)) is not None:
        # Every worker holds a copy, so that losing one loses nothing.
        (shared,) = client.scatter([shared], broadcast=True, hash=False)
    else:
        count = min(Workers(count).count, room)
    with Parallel(n_jobs=count, batch_size=1) as pool:
        yield lambda function, items: pool(delayed(_run)(function, shared, item) for item in items)


def _named_backend() -> tuple[Any, int | None] | None:
    """The backend and `n_jobs` of `joblib.parallel_config`, if it names one."""
    if (joblib := sys.modules.get("joblib")) is None:
        return None
    # Only a backend that was named ignores the preference.
    first, second = (joblib.parallel.get_active_backend(prefer=k) for k in ("threads", "processes"))
    return first if type(first[0]) is type(second[0]) else None


def _run(function: Callable[..., Any], shared: Any, item: Any) -> Any:
    with single_threaded_blas():
        return function(shared, item)
