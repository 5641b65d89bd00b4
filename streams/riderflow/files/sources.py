"""Opening what the user points at: a file, standard input or a zip, in whatever encoding it was saved."""

import codecs
import io
import lzma
import shutil
import sys
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO, Any, Literal

from riderflow.errors import Refused

HEAD_BYTES = 64 * 1024
MAX_UNZIPPED_BYTES = 4 * 2**30
MAX_ZIP_RATIO = 300  # interval data packs about 30 to 1
MAX_ZIP_MEMBERS = 10_000
ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, NotImplementedError, OSError, UnicodeError)

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


def _unsaid(note: str) -> None:
    """Not a lambda, so that books can be sent to another process."""


@dataclass(frozen=True)
class ReadOptions:
    """What the user says of a file where it cannot say so itself, and where notes about it go."""

    encoding: str | None = None
    dates: Literal["mdy", "dmy"] | None = None
    decimal: Literal["point", "comma"] | None = None
    note: Callable[[str], None] = _unsaid


class Source(io.RawIOBase):
    """A named stream whose first bytes can be looked at without using them up."""

    def __init__(self, name: str, stream: "IO[bytes] | _Guarded") -> None:
        self.name, self.stream = name, stream
        self.head = stream.read(HEAD_BYTES)
        self.bytes_read = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        data = self.head[self.bytes_read : self.bytes_read + len(buffer)] or self.stream.read(len(buffer))
        buffer[: len(data)] = data
        self.bytes_read += len(data)
        return len(data)

    @property
    def is_zip(self) -> bool:
        return self.head.startswith((b"PK\x03\x04", b"PK\x05\x06"))

    def encoding(self, options: ReadOptions) -> str:
        if marked := next((name for mark, name in _MARKS if self.head.startswith(mark)), None):
            return marked
        if options.encoding:
            try:
                b"a".decode(options.encoding, "replace")
            except LookupError:
                raise Refused(f"--encoding {options.encoding} is not a text encoding. Try cp1252") from None
            return options.encoding
        start = self.head[:200]
        for name, high, low in (("utf-16-le", start[1::2], start[::2]), ("utf-16-be", start[::2], start[1::2])):
            if high.count(0) > len(high) * 3 // 4 and 0 not in low:
                return name
        return "utf-8"

    def head_text(self, options: ReadOptions) -> str:
        return self.head.decode(self.encoding(options), "replace")

    def lines(self, options: ReadOptions, limit: int) -> Iterator[str]:
        """With bytes that do not decode left as surrogates, and a line over `limit` in pieces."""
        encoding = self.encoding(options)
        text = io.TextIOWrapper(io.BufferedReader(self, 2**20), encoding, errors="surrogateescape")
        try:
            yield from iter(partial(text.readline, limit), "")
        except UnicodeError:
            raise Refused(f"{self.name} starts as {encoding} text but is damaged. Save it again as UTF-8") from None

    @contextmanager
    def archive(self) -> Iterator[tuple[zipfile.ZipFile, IO[bytes]]]:
        """The zip, once its stated sizes pass. zipfile reads no member beyond its stated size."""
        with TemporaryFile() as copy:
            shutil.copyfileobj(self, copy)
            try:
                with zipfile.ZipFile(copy) as archive:
                    _check_zip(self.name, archive.infolist(), self.bytes_read)
                    yield archive, copy
            except ZIP_ERRORS as error:
                raise Refused(f"{self.name} is a damaged zip or xlsx file: {error}") from None


def _check_zip(name: str, members: list[zipfile.ZipInfo], packed: int) -> None:
    size = sum(member.file_size for member in members)
    if len(members) > MAX_ZIP_MEMBERS:
        raise Refused(f"{name} holds {len(members):,} files. The limit is {MAX_ZIP_MEMBERS:,}")
    if size > min(MAX_UNZIPPED_BYTES, max(packed * MAX_ZIP_RATIO, 2**24)):
        raise Refused(f"{name} unzips to {size:,} bytes. The limit is 4 GiB, and {MAX_ZIP_RATIO} times its size")
    if any(member.flag_bits & 1 for member in members):
        raise Refused(f"{name} is protected by a password. Unzip it first")


def check_readable(path: Path) -> None:
    if str(path) != "-" and (not path.exists() or path.is_dir()):
        raise Refused(f"{path} is a folder, not a file" if path.is_dir() else f"there is no file {path}")


@contextmanager
def opened(path: Path) -> Iterator[Source]:
    check_readable(path)
    if str(path) == "-":
        yield Source("standard input", sys.stdin.buffer)
        return
    with path.open("rb") as stream:
        yield Source(str(path), stream)


def unzipped(source: Source) -> Iterator[Source]:
    """The files of a zip; or the source itself, if it is a workbook or no zip."""
    if not source.is_zip:
        yield source
        return
    with source.archive() as (archive, copy):
        if "xl/workbook.xml" in archive.namelist():
            copy.seek(0)
            yield Source(source.name, copy)
            return
        for member in archive.infolist():
            if member.is_dir() or any(part.startswith((".", "__MACOSX")) for part in member.filename.split("/")):
                continue
            with archive.open(member) as stream:
                yield Source(f"{source.name}, {member.filename}", _Guarded(source.name, stream))


@dataclass
class _Guarded:
    """A zip's damage shows only as a member is read, which is outside `unzipped`."""

    name: str
    stream: IO[bytes]

    def read(self, size: int) -> bytes:
        try:
            return self.stream.read(size)
        except ZIP_ERRORS as error:
            raise Refused(f"{self.name} is a damaged zip file: {error}") from None
