"""Long work: its progress, its tasks and its threads."""

import os
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import starmap
from typing import Any, TextIO, TypeVar

import numba
import numpy as np
from tqdm import tqdm

# Progress bars that reach the terminal even from inside a notebook that `cri run` executes.

TERMINAL_VARIABLE = "CRI_PROGRESS_TO_TERMINAL"


def terminal() -> TextIO | None:
    """The terminal of `cri run`, if this is one of its kernels, whose sys.stderr goes into the notebook."""
    return sys.__stderr__ if os.environ.get(TERMINAL_VARIABLE) else None


def progress_bar(label: str, total: int | None, unit: str, *, shown: bool = True) -> tqdm:
    """A bar that, outside `cri run`, stays hidden if the work takes under a second."""
    stream = terminal() or sys.stderr
    return tqdm(
        desc=f"  {label}",
        total=total,
        unit=unit,
        file=stream,
        delay=0 if terminal() else 1,
        disable=not shown,
        leave=False,
        mininterval=0.2 if stream.isatty() else 5,
        # Left to itself, tqdm draws nothing on a terminal that reports no size.
        ncols=shutil.get_terminal_size().columns - 1,
        nrows=shutil.get_terminal_size().lines,
    )


# Long jobs as independent tasks. A run may checkpoint them or send them to a cluster; by default they just run.

Result = TypeVar("Result")
Executor = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterator[Any]]
_executor: list[Executor] = [starmap]


def use_executor(executor: Executor = starmap) -> None:
    """Have `each` hand its tasks to this from now on."""
    _executor[:] = [executor]


def each(label: str, function: Callable[..., Result], tasks: Iterable[tuple[Any, ...]], count: int) -> Iterator[Result]:
    """`function(*task)` for `count` tasks, in order.

    The function must depend on its arguments alone, and return a table, a model or a text, or a tuple of them.
    """
    with progress_bar(label, count, "part", shown=count > 1) as bar:
        for result in _executor[0](function, tasks):
            bar.update()
            yield result


# Running a compiled function over a range of items on numba's number of threads.


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Kept, since a fit makes thousands of short calls. A forked process has none of its parent's threads."""
    return ThreadPoolExecutor(os.cpu_count())


def in_threads(kernel: Callable[..., None], count: int, *arguments: Any) -> None:
    """Call `kernel(items, *arguments)` on interleaved shares of range(count). It must release the GIL.

    Unlike `prange`, this passes nested tuples, lets each thread keep one workspace for all its items, and runs the
    same machine code whether the kernel was just compiled or read from the cache.
    """
    threads = max(1, min(numba.get_num_threads(), count))
    shares = [np.arange(first, count, threads) for first in range(threads)]
    others = [_pool(os.getpid()).submit(kernel, items, *arguments) for items in shares[1:]]
    kernel(shares[0], *arguments)
    for other in others:
        other.result()


def together(jobs: Sequence[Callable[[], Result]]) -> list[Result]:
    """The jobs' results. With several threads they run at once, so that one's kernels fill the other's gaps.

    Keep them short: Ctrl-C stops the first alone.
    """
    if (threads := numba.get_num_threads()) == 1:
        return [job() for job in jobs]
    pool = ThreadPoolExecutor(len(jobs), initializer=numba.set_num_threads, initargs=(threads,))
    others = [pool.submit(job) for job in jobs[1:]]
    pool.shutdown(wait=False)
    return [jobs[0](), *(other.result() for other in others)]
