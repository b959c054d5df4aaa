"""The folder beside an output in which it is built: the lock, the checkpoints, and the step that publishes it.

::

    OUT.partial/
        qwpipe-workspace     marks the folder as ours to delete
        lock.N               the run that holds the highest N owns the folder
        FINGERPRINT/         all work for one input and one set of settings
            progress/PASS    how many tiles of a pass are done, and what they summed to
            scratch/         intermediate arrays
            result/          the output, under its own name
            ready            the result is whole
"""

import contextlib
import io
import json
import logging
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator, Sequence

import numpy as np
import psutil

from qwpipe.errors import QwpipeError
from qwpipe.io.locations import Location, flush
from qwpipe.tiling.stages import Arrays

log = logging.getLogger("qwpipe")

SUFFIX = ".partial"
_MARKER = "qwpipe-workspace"
_BEAT_SECONDS = 10.0
_STALE_SECONDS = 120.0
"""A lock from another machine is taken over once it has been silent this long."""


class Workspace:
    def __init__(self, target: Location, fingerprint: str) -> None:
        self.target, self.root = target, target + SUFFIX
        self.folder = self.root / fingerprint
        self.scratch, self.result = self.folder / "scratch", self.folder / "result"
        self._lock: Location | None = None
        self._guard = threading.Lock()

    @property
    def is_ready(self) -> bool:
        return (self.folder / "ready").exists()

    def is_published(self, names: Sequence[str]) -> bool:
        return self.is_ready and not all((self.result / name).exists() for name in names)

    def mark_ready(self) -> None:
        (self.folder / "ready").write([], durable=True)

    def check(self) -> None:
        """Refuse a folder of that name that is not ours, or that a live run owns."""
        names = self.root.children() if self.root.is_folder() else [""] * self.root.exists()
        if _MARKER not in names and any(not name.endswith(".draft") for name in names):
            raise QwpipeError(f"{self.root} is in the way, and qwpipe did not make it; move it, or name another output")
        if (generation := _generation(names)) and (owner := _live_owner(self.root / f"lock.{generation}")):
            raise QwpipeError(f"another run ({owner}) is writing {self.target}; wait for it, or stop it first")

    @contextlib.contextmanager
    def claim(self) -> Iterator[None]:
        """Own the folder, and clear it of work that was done for another input or other settings."""
        generation = _generation(self.root.children() if self.root.is_folder() else [])
        self.check()
        (self.root / _MARKER).write([b"An unfinished qwpipe output. Repeat the command to resume it.\n"])
        lock = self.root / f"lock.{generation + 1}"
        try:
            _create(lock, _signature())
        except FileExistsError:
            raise QwpipeError(f"another run has just started to write {self.target}; wait for it") from None
        self._lock, stop = lock, threading.Event()
        beat = threading.Thread(target=self._beat, args=(stop,), daemon=True)
        beat.start()
        try:
            self._clear()
            yield
        finally:
            stop.set()
            beat.join()
            if self._lock is not None and self._has_work():
                with contextlib.suppress(OSError):
                    lock.remove()
            elif self._lock is not None:
                self.remove()

    def _has_work(self) -> bool:
        return (self.folder / "progress").exists() or self.is_ready or (self.root / "old").exists()

    def _clear(self) -> None:
        assert self._lock is not None
        for name in self.root.children():
            if name not in (_MARKER, "old", self._lock.name, self.folder.name):
                if (self.root / name).is_folder():
                    log.info(
                        "%s: the input or the settings changed since the unfinished run; starting anew",
                        self.target,
                    )
                (self.root / name).remove()

    def _beat(self, stop: threading.Event) -> None:
        while not stop.wait(_BEAT_SECONDS):
            # A full disk or a lost connection is reported by the work itself.
            with self._guard, contextlib.suppress(Exception):
                if self._lock is not None:
                    self._lock.write([_signature()])

    def load(self, name: str) -> tuple[int, Arrays | None]:
        """How many tiles of a pass are done, and their total if it is a reduction."""
        try:
            data = (self.folder / "progress" / name).read()
        except FileNotFoundError:
            return 0, None
        with np.load(io.BytesIO(data), allow_pickle=False) as saved:
            total = {key: saved[key] for key in saved.files}
        return int(total.pop("tiles done")), total or None

    def save(self, name: str, done: int, total: Arrays | None) -> None:
        data = io.BytesIO()
        np.savez(data, allow_pickle=False, **{"tiles done": np.array(done)}, **(total or {}))
        (self.folder / "progress" / name).write([data.getvalue()], durable=True)

    def publish(self, names: Sequence[str]) -> None:
        """Put the result's files in place of the old ones. It is safe to repeat after a kill at any point."""
        if not self.target.is_local:
            self._copy_over()
            return
        if len(names) > 1 and (self.result / names[0]).exists():  # an old header must not describe new data
            (self.target.parent / names[-1]).remove()
        for name in names:
            new, final, old = self.result / name, self.target.parent / name, self.root / "old"
            if not new.exists():
                continue
            if final.is_folder():  # a folder cannot be replaced in one step
                old.remove()
                os.rename(final.url, old.url)
            os.replace(new.url, final.url)
        flush([self.target.parent.url])

    def _copy_over(self) -> None:
        """Object stores cannot rename. The metadata goes first and comes last, so no mixture ever opens."""
        fs, new = self.target.fs, self.result / self.target.name
        start = len(fs._strip_protocol(new.url))
        metadata = [path for path in fs.find(self.target.url) if path.endswith("/zarr.json")]
        for path in sorted(metadata, key=len):
            fs.rm_file(path)
        self.target.remove()
        files = fs.find(new.url)
        chunks = [path for path in files if not path.endswith("/zarr.json")]
        for group in [chunks, *([path] for path in sorted(set(files) - set(chunks), key=len, reverse=True))]:
            if group:
                fs.copy(group, [self.target.url + path[start:] for path in group])

    def remove(self) -> None:
        """Delete the folder: the checkpoints first, the marker last, so that what a kill leaves is still sound."""
        with self._guard:
            self._lock = None
        for part in (self.folder / "progress", self.folder / "ready"):
            part.remove()
        for name in sorted(self.root.children(), key=lambda name: (name == _MARKER, name.startswith("lock."))):
            (self.root / name).remove()
        self.root.remove()


def _generation(names: Sequence[str]) -> int:
    return max((int(name[5:]) for name in names if name.startswith("lock.") and name[5:].isdigit()), default=0)


def _create(lock: Location, content: bytes) -> None:
    if not lock.is_local:
        lock.fs.pipe_file(lock.url, content, mode="create")
        return
    with open(lock.url, "xb") as file:
        file.write(content)


def _machine() -> str:
    """Tells apart machines, and containers that share a host name but not their process numbers."""
    space = os.readlink("/proc/self/ns/pid") if os.path.exists("/proc/self/ns/pid") else ""
    return uuid.uuid5(uuid.NAMESPACE_DNS, socket.gethostname() + space).hex


def _signature() -> bytes:
    me = psutil.Process()
    owner = {"host": socket.gethostname(), "machine": _machine(), "pid": me.pid, "born": me.create_time()}
    return json.dumps(owner | {"beat": time.time()}).encode()


def _live_owner(lock: Location) -> str | None:
    for patience in (0.5, 0):
        try:
            owner = json.loads(lock.read())
            break
        except FileNotFoundError:
            return None
        except ValueError:  # being written this moment, or torn by a power cut
            time.sleep(patience)
    else:
        return None
    if owner["machine"] != _machine():
        silent = time.time() - owner["beat"]
        return (
            f"on {owner['host']}; its lock lapses after {_STALE_SECONDS:.0f} s of silence"
            if silent < _STALE_SECONDS
            else None
        )
    try:
        process = psutil.Process(owner["pid"])
        alive = abs(process.create_time() - owner["born"]) < 5 and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        alive = False
    return f"process {owner['pid']}" if alive else None
