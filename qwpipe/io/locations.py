"""Paths and URLs: one way to name, list, read and durably write a file, wherever it is."""

import contextlib
import errno
import os
import re
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import fsspec

from qwpipe.errors import QwpipeError

_URL = re.compile(r"^[a-z][a-z0-9+.-]+://", re.IGNORECASE)
HIDDEN = "***"


def redact(text: str) -> str:
    """`text` without the user, password and query of any URL in it, where secrets may sit."""
    text = re.sub(r"(\w://)[^/\s@]+@", rf"\1{HIDDEN}@", text)
    return re.sub(r"(\w://[^\s?'\"]*)\?[^\s'\"]+", rf"\1?{HIDDEN}", text)


@dataclass(frozen=True)
class Location:
    """An absolute local path, or an fsspec URL with its storage options. Prints without secrets."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, path: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> "Location":
        if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
            raise QwpipeError(f"the path is {path!r}; give the name of a file or a store")
        text = os.fspath(path).removeprefix("file://")
        if _URL.match(text):
            return cls(text.rstrip("/"), dict(options or {}))
        return cls(os.path.abspath(os.path.expanduser(text)))

    def __repr__(self) -> str:
        if not self.is_local:
            return redact(self.url)
        with contextlib.suppress(OSError):
            return self.url.removeprefix(os.path.join(os.getcwd(), ""))
        return self.url

    def __truediv__(self, name: str) -> "Location":
        return replace(self, url=f"{self.url}/{name}") if name else self

    def __add__(self, suffix: str) -> "Location":
        return replace(self, url=self.url + suffix)

    @property
    def is_local(self) -> bool:
        return not _URL.match(self.url)

    @property
    def name(self) -> str:
        return os.path.basename(self.url)

    @property
    def parent(self) -> "Location":
        return replace(self, url=os.path.dirname(self.url))

    @property
    def suffix(self) -> str:
        return os.path.splitext(self.name)[1].lower()

    @property
    def fs(self) -> Any:
        if self.is_local:
            return fsspec.filesystem("file")
        protocol = self.url.partition("://")[0]
        try:
            # A cached listing would hide what workers and other runs have written since.
            return fsspec.filesystem(protocol, **{**self.options, "use_listings_cache": False})
        except ImportError as error:
            remedy = "pip install s3fs" if protocol == "s3" else str(error)
            raise QwpipeError(f"{self} needs a package that is not installed: {remedy}") from None
        except (ValueError, TypeError) as error:
            raise QwpipeError(f"cannot open {self}: {self.scrub(error)}; check the URL and its options") from None

    def scrub(self, error: BaseException) -> str:
        """The text of an error, without any value of the storage options."""
        text = redact(str(error))
        for secret in _strings(self.options):
            text = text.replace(secret, HIDDEN) if len(secret) > 3 else text
        return text

    def exists(self) -> bool:
        return os.path.lexists(self.url) if self.is_local else bool(self.fs.exists(self.url))

    def is_folder(self) -> bool:
        return os.path.isdir(self.url) if self.is_local else bool(self.fs.isdir(self.url))

    def children(self) -> list[str]:
        try:
            return sorted(os.path.basename(path.rstrip("/")) for path in self.fs.ls(self.url, detail=False))
        except FileNotFoundError:
            return []

    def overlaps(self, other: "Location") -> bool:
        """Whether the two are the same, or one lies inside the other."""
        a, b = (os.path.realpath(at.url) if at.is_local else at.url for at in (self, other))
        with contextlib.suppress(OSError):
            if self.is_local and other.is_local and os.path.samefile(a, b):
                return True
        return (a + "/").startswith(b + "/") or (b + "/").startswith(a + "/")

    def stamp(self) -> object:
        """A small value that changes when the file, or any file in the folder, does."""
        if not self.is_local:
            found = self.fs.find(self.url, detail=True).items()
            marks = ((key, info["size"], info.get("ETag") or self.fs.ukey(key)) for key, info in found)
            return _fold(marks)
        if not self.is_folder():
            return _stat(self.url)
        walk = os.walk(self.url, followlinks=True)
        return _fold(_stat(os.path.join(folder, name)) for folder, _, names in walk for name in names)

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        with self.reader() as read:
            return read(start, stop)

    @contextlib.contextmanager
    def reader(self) -> Iterator[Callable[[int | None, int | None], bytes]]:
        """A `read` for many ranges, which opens a local file once."""
        if not self.is_local:
            yield lambda start, stop: bytes(self.fs.cat_file(self.url, start=start, end=stop))
            return
        with open(self.url, "rb") as file:

            def read(start: int | None, stop: int | None) -> bytes:
                file.seek(start or 0)
                return file.read(-1 if stop is None else stop - (start or 0))

            yield read

    def write(self, pieces: Iterable[Any], *, durable: bool = False) -> None:
        """Replace the file in one step, so that a reader sees all of the old one or all of the new."""
        if not self.is_local:
            self.fs.pipe_file(self.url, b"".join(pieces))
            return
        os.makedirs(self.parent.url, exist_ok=True)
        draft = f"{self.url}.{uuid.uuid4().hex[:12]}.draft"
        try:
            with open(draft, "wb") as file:
                file.writelines(pieces)
            if durable:
                flush([draft])
            os.replace(draft, self.url)
        except BaseException:
            with contextlib.suppress(OSError):
                os.remove(draft)
            raise
        if durable:
            flush([self.parent.url])

    def remove(self) -> None:
        if self.is_local and os.path.islink(self.url):
            os.remove(self.url)
        elif self.exists():
            self.fs.rm(self.url, recursive=True)


@contextlib.contextmanager
def storage_errors(what: str, places: Sequence[Location], then: str = "") -> Iterator[None]:
    """Turn a failure of the storage into a message that holds no secret."""
    try:
        yield
    except Exception as error:
        remote = type(error).__module__.partition(".")[0] in ("botocore", "aiobotocore", "aiohttp")
        if not (remote or isinstance(error, OSError)):
            raise
        cause = Location("", {str(n): at.options for n, at in enumerate(places)}).scrub(error)
        full = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        remedy = "the disk is full: make room" if full else "check the path and the access to it"
        raise QwpipeError(f"{what}: {cause}; {remedy}{then}") from None


def flush(paths: Iterable[str]) -> None:
    """Make local files and folders survive a power cut."""
    for path in paths:
        if os.name == "nt" and os.path.isdir(path):
            continue
        descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _stat(path: str) -> tuple[str, int, int, int]:
    status = os.stat(path)
    # The change time too: copying tools restore the modification time.
    return path, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _fold(marks: Iterable[object]) -> int:
    """A hash that needs neither a list nor an order."""
    return sum(uuid.uuid5(uuid.NAMESPACE_URL, ascii(mark)).int for mark in marks)


def _strings(value: object) -> list[str]:
    if isinstance(value, Mapping):
        return [text for item in value.values() for text in _strings(item)]
    return [value] if isinstance(value, str) else []
