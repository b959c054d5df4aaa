"""What a command prints: progress as it comes, and each warning once, at the end of the summary if there is one."""

import contextlib
import logging
import sys
import threading
import warnings
from collections.abc import Iterator

log = logging.getLogger("qwpipe")
_HELD_SECONDS = 30.0  # a long run must not keep a doubt about its input to the end


class _Printer(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.quiet = self.holding = False
        self.doubts: dict[str, bool] = {}
        """Each warning, and whether it has been printed."""

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            self.warn(record.getMessage())
        elif not self.quiet:
            with contextlib.suppress(OSError):  # a closed pipe is no reason to give up the work
                print(record.getMessage(), flush=True)

    def warn(self, message: object, *details: object, **more: object) -> None:
        self.doubts.setdefault(str(message), False)
        if not self.holding:
            self.print_warnings()

    def print_warnings(self) -> None:
        for text, printed in list(self.doubts.items()):
            if not printed:
                self.doubts[text] = True
                print(f"Warning: {text}", file=sys.stderr)


_printer = _Printer()


def install() -> None:
    """Take over the process's messages."""
    log.addHandler(_printer)
    log.setLevel(logging.INFO)
    warnings.showwarning = _printer.warn


@contextlib.contextmanager
def shown(*, quiet: bool) -> Iterator[None]:
    """Around one command. Warnings that are still held when it ends, as after an error, are printed then."""
    _printer.quiet, _printer.holding, _printer.doubts = quiet, False, {}
    ended = threading.Event()

    def release() -> None:
        while not ended.wait(_HELD_SECONDS):
            _printer.print_warnings()

    threading.Thread(target=release, daemon=True).start()
    try:
        yield
    finally:
        ended.set()
        _printer.print_warnings()
        _printer.quiet = _printer.holding = False


def is_quiet() -> bool:
    return _printer.quiet


def hold_warnings() -> None:
    """Keep warnings for `list_doubts`."""
    _printer.holding = not _printer.quiet


def list_doubts() -> None:
    if _printer.holding:
        for text in list(_printer.doubts):
            _printer.doubts[text] = True
            print(f"Warning: {text}", file=sys.stderr)
