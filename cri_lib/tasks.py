"""Long jobs as independent tasks. A run may checkpoint them or send them to a cluster; by default they just run."""

from collections.abc import Callable, Iterable, Iterator
from itertools import starmap
from typing import Any, TypeVar

from cri_lib.progress import progress_bar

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
