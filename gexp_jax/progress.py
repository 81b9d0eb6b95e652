"""What is being done and how long it will take, on a terminal or in a notebook. A pipe gets nothing."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from datetime import timedelta
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.table import Table

T = TypeVar("T")

_QUIET_FOR = 0.7  # seconds; quicker work shows nothing
_LOG_EVERY = 30.0  # seconds
_BAR_WIDTH = 20


class Task:
    """Some work of `total` steps. Without a total, only its name is shown."""

    def __init__(self, name: str, total: int | None, unit: str, *, writes_log: bool = False) -> None:
        self.name = name
        self.total = total
        self.unit = unit
        self.done = 0
        self._writes_log = writes_log
        self._began_at = self._advanced_at = self._logged_at = time.monotonic()
        # The pace is measured from the end of the first step, since that step also paid for compiling.
        self._timed_from: float | None = None
        self._timed_steps = 0

    def advance(self, steps: int = 1, computed: bool = True) -> None:
        """Counts finished steps. Those that were only loaded, and not computed, do not set the pace."""
        stop_if_cancelled()
        now = time.monotonic()
        self.done += steps
        self._advanced_at = now
        if computed and self._timed_from is None:
            self._timed_from = now
        elif computed:
            self._timed_steps += steps
        if self._writes_log and now - self._logged_at >= _LOG_EVERY:
            self._logged_at = now
            print(self, file=sys.stderr, flush=True)

    def __str__(self) -> str:
        if not self.total:
            return self.name
        text = f"{self.name}: {min(self.done, self.total):,} of {self.total:,} {self.unit}"
        if self._timed_from is None or not self._timed_steps:
            return f"{text}, {timedelta(seconds=round(time.monotonic() - self._began_at))} so far"
        seconds_per_step = (self._advanced_at - self._timed_from) / self._timed_steps
        seconds_left = max(self.total - self.done, 0) * seconds_per_step
        return f"{text}, {timedelta(seconds=round(seconds_left))} left"


class _ThreadProgress(threading.local):
    """Each thread has its own."""

    is_hidden = False
    cancelled: threading.Event | None = None


_this_thread = _ThreadProgress()
_shown_tasks: list[Task] = []  # the outermost first


@contextlib.contextmanager
def task(name: str, total: int | None = None, unit: str = "", *, shown: bool | None = None) -> Iterator[Task]:
    """Shows some work while it lasts, below the work that it is part of.

    With `shown=True`, a log gets a line now and then. With False, nothing inside is shown either.
    """
    was_hidden = _this_thread.is_hidden
    is_hidden = was_hidden or shown is False or not _is_watched()
    work = Task(name, total, unit, writes_log=is_hidden and bool(shown))
    _this_thread.is_hidden = is_hidden
    try:
        if is_hidden:
            yield work
        else:
            with _showing(work):
                yield work
    finally:
        _this_thread.is_hidden = was_hidden


def each(name: str, items: Sequence[T], unit: str) -> Iterator[T]:
    """The items, as the steps of a task."""
    with task(name, len(items), unit) as work:
        for item in items:
            yield item
            work.advance()


@contextlib.contextmanager
def until(cancelled: threading.Event | None) -> Iterator[None]:
    """Makes this thread's tasks stop at their next step once the event is set.

    Other threads need this because only the main thread sees Ctrl-C.
    """
    _this_thread.cancelled = cancelled
    try:
        yield
    finally:
        _this_thread.cancelled = None


def stop_if_cancelled() -> None:
    cancelled = _this_thread.cancelled
    if cancelled is not None and cancelled.is_set():
        raise CancelledError


def _is_notebook() -> bool:
    get_ipython = getattr(sys.modules.get("IPython"), "get_ipython", None)
    return get_ipython is not None and hasattr(get_ipython(), "kernel")


def _is_watched() -> bool:
    """Whether this is the main thread, and a person can see what it writes."""
    if threading.current_thread() is not threading.main_thread():
        return False
    if _is_notebook():
        return True
    return hasattr(sys.stderr, "isatty") and sys.stderr.isatty()


@contextlib.contextmanager
def _showing(work: Task) -> Iterator[None]:
    """The outermost task starts a thread, which draws all the tasks until that one ends."""
    with contextlib.ExitStack() as cleanup:
        _shown_tasks.append(work)
        cleanup.callback(_shown_tasks.remove, work)
        if len(_shown_tasks) == 1:
            finished = threading.Event()
            display = threading.Thread(target=_draw, args=[finished], daemon=True)
            display.start()
            cleanup.callback(display.join)
            cleanup.callback(finished.set)
        yield


def _draw(finished: threading.Event) -> None:
    if finished.wait(_QUIET_FOR):
        return
    if _is_notebook():
        _draw_in_notebook(finished)
    else:
        _draw_on_terminal(finished)


def _draw_on_terminal(finished: threading.Event) -> None:
    from rich.console import Console
    from rich.live import Live

    class ConsoleWithCursor(Console):
        """It never hides the cursor, since a process that is stopped at once could not bring it back."""

        def show_cursor(self, show: bool = True) -> bool:
            return False

    console = ConsoleWithCursor(stderr=True)
    with Live(console=console, transient=True, auto_refresh=False, redirect_stdout=False) as live:
        while not finished.is_set():
            live.update(_bars(), refresh=True)
            finished.wait(0.25)


def _bars() -> "Table":
    from rich.progress_bar import ProgressBar
    from rich.table import Table
    from rich.text import Text

    table = Table.grid(padding=(0, 1))
    for work in list(_shown_tasks):
        table.add_row(ProgressBar(work.total, work.done, width=_BAR_WIDTH), Text(str(work), no_wrap=True))
    return table


def _draw_in_notebook(finished: threading.Event) -> None:
    """One line of plain text, since a notebook shows rich's bars only if it has widgets."""
    width = 0
    while not finished.is_set():
        line = _line_of(list(_shown_tasks))
        width = max(width, len(line))
        print(f"\r{line:{width}}", end="", file=sys.stderr, flush=True)
        finished.wait(0.5)
    print(f"\r{'':{width}}\r", end="", file=sys.stderr, flush=True)


def _line_of(tasks: Sequence[Task]) -> str:
    """A bar for the innermost task that has a total, and then the text of each task."""
    filled = 0
    for work in tasks:
        if work.total:
            filled = min(_BAR_WIDTH * work.done // work.total, _BAR_WIDTH)
    return f"[{'#' * filled:{_BAR_WIDTH}}] {'; '.join(map(str, tasks))}"
