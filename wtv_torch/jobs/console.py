"""What a job tells its user while it runs."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TextIO

from tqdm import tqdm

from wtv_torch.core.listening import listening
from wtv_torch.jobs.estimate import duration

BEAT = 0.5
SHORTEST_SILENCE, LONGEST_SILENCE = 3.0, 60.0
"""In seconds, between two lines of a log. They thin out as the job goes on."""


class Console:
    """A terminal gets a bar, and a log gets a line now and then. A thread writes them, since one step may take long.

    `stream` takes the lines, and with None there are none. `worded` turns a message into its reader's terms.
    """

    def __init__(
        self, stream: TextIO | None, worded: Callable[[str], str] = str, *, tells_findings: bool = False
    ) -> None:
        self.worded = worded
        self.warnings: list[str] = []
        self.is_brief = False
        """Whether the job is over too soon for any word of its progress."""
        self.warns = True
        """Whether what is wrong is a warning, besides being listed."""
        self._stream, self._tells_findings = stream, tells_findings
        self._began = self._last_line = time.monotonic()
        self._stage, self._doing = "Opening the scan", ""
        self._bar: tqdm | None = None
        self._total = self._done = self._at_once = 0
        self._pace, self._part_began, self._paces = 0.0, 0.0, 0
        self._lock = threading.RLock()

    @contextmanager
    def running(self) -> Iterator[None]:
        over = threading.Event()

        def beat() -> None:
            while not over.wait(BEAT):
                self._show()

        thread = threading.Thread(target=beat, daemon=True)
        if self._stream:
            thread.start()
        try:
            with listening(self):
                yield
        finally:
            over.set()
            if self._stream:
                thread.join()
            self._close_bar()

    def say(self, line: str, *, always: bool = False) -> None:
        if self._stream and (always or not self.is_brief):
            self._write(self.worded(line), self._stream)

    def tell(self, findings: list[str]) -> None:
        """What was found or done. A caller in Python reads it in the result."""
        for line in findings if self._stream and self._tells_findings else ():
            self._write(line[0].upper() + line[1:], sys.stderr)

    def stage(self, name: str) -> None:
        with self._lock:
            self._close_bar()
            self._stage, self._doing, self._total = name, "", 0

    def count(self, done: int, total: int, at_once: int, seconds_a_slice: float) -> None:
        """Begin the stage that works through the slices."""
        with self._lock:
            self.stage("Reconstructing")
            self._done, self._total, self._pace = done, total, seconds_a_slice
            self._at_once, self._part_began = at_once, time.monotonic()
            if self._stream and sys.stderr.isatty():
                self._bar = tqdm(total=total, initial=done, unit="slice", leave=False)

    def advance(self, slices: int) -> None:
        """So many more are finished."""
        with self._lock:
            now, new = time.monotonic(), min(slices, self._total - self._done)
            self._paces += 1
            self._pace += ((now - self._part_began) / slices - self._pace) / self._paces
            if self._bar is not None:
                self._bar.update(new)
            self._done, self._part_began = self._done + new, now

    def step(self, doing: str) -> None:
        self._doing = doing

    def warning(self, line: str) -> str | None:
        if (line := self.worded(line)) not in self.warnings:
            self.warnings.append(line)
        return line if self.warns else None

    def _show(self) -> None:
        now = time.monotonic()
        with self._lock:
            silence = min(max((now - self._began) / 10, SHORTEST_SILENCE), LONGEST_SILENCE)
            if self._bar is not None:
                self._bar.set_postfix_str(self._status(now))
            elif now - self._last_line > (silence if self._last_line > self._began else SHORTEST_SILENCE / 2):
                self.say(f"{self._stage}: {status}" if (status := self._status(now)) else self._stage)

    def _status(self, now: float) -> str:
        if not (self._total and self._pace):
            return self._doing
        in_hand = min(self._at_once, self._total - self._done)
        done = self._done + min((now - self._part_began) / self._pace, 0.95 * in_hand)
        left = duration((self._total - done) * self._pace)
        return f"{done / self._total:.0%}, about {left} left" + f"; {self._doing}" * bool(self._doing)

    def _write(self, line: str, stream: TextIO) -> None:
        with self._lock:
            tqdm.write(line, stream)
            stream.flush()
            self._last_line = time.monotonic()

    def _close_bar(self) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None
