"""The time and peak memory of a stage, which runs in processes of its own."""

import threading
import time
from contextlib import suppress
from typing import Self

import psutil

_INTERVAL = 0.1  # seconds


class Usage:
    """A context that sets `seconds`, and `memory_gb` for this process and its children together."""

    seconds = memory_gb = 0.0

    def __enter__(self) -> Self:
        self._began, self._stop, self._peak = time.perf_counter(), threading.Event(), 0
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._watcher.start()
        return self

    def _watch(self) -> None:
        own = psutil.Process()
        while not self._stop.wait(_INTERVAL):
            with suppress(psutil.Error):
                held = sum(process.memory_info().rss for process in [own, *own.children(recursive=True)])
                self._peak = max(self._peak, held)

    def __exit__(self, *_: object) -> None:
        self._stop.set()
        self._watcher.join()
        self.seconds, self.memory_gb = round(time.perf_counter() - self._began, 1), round(self._peak / 1e9, 2)
