"""Opening a file: decompression, archives and text encodings, in one place."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import tarfile
import unicodedata
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from kryduce.backends.memory import BYTES_PER_ITEM, host_memory, require_memory
from kryduce.errors import InputError

SAY_ENCODING = "name its encoding with encoding= (--encoding on the command line)"
SAY_VARIABLE = "name one with variable= (--variable on the command line)"

_DECOMPRESSORS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DAMAGE = (EOFError, zlib.error, lzma.LZMAError, tarfile.TarError, UnicodeError, OSError)
# Decoding leaves a byte that is no UTF-8 as a lone surrogate. The five bytes that the code page
# lacks stay distinct, so that names in another code page do.
_WINDOWS_BYTES = {
    0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(128, 256)
}
_NO_UTF8 = re.compile("[\udc80-\udcff]")
_HEAD_BYTES = 2**16
_LARGEST_UNPACKED = 4 * 2**30
_MOST_MEMBERS = 10_000


def unpack_limit() -> int:
    """Return the bytes to which a compressed file or an archive may unpack."""
    setting = os.environ.get("KRYDUCE_MAX_UNPACKED", "")
    if setting and not setting.isdecimal():
        raise InputError(f"KRYDUCE_MAX_UNPACKED must be a number of bytes, not {setting!r}")
    return int(setting) if setting else min(_LARGEST_UNPACKED, host_memory() // 4)


def uncompressed(path: str | os.PathLike[str]) -> Path:
    """Return a file's name without its folder and any compression suffix."""
    path = Path(path)
    return Path(path.stem if path.suffix.lower() in (".gz", ".xz", ".bz2") else path.name)


def _known(encoding: str | None) -> str | None:
    try:
        if encoding is not None:
            io.TextIOWrapper(io.BytesIO(), encoding)
    except (LookupError, TypeError, ValueError):
        raise InputError(
            f"encoding is {encoding!r}, but must name a text encoding such as 'utf-8' or 'cp1251'"
        ) from None
    return encoding


class Source:
    """A file's content, decompressed if need be. An archive of one file stands for that file.

    Attributes
    ----------
    path : Path
    encoding : str or None
        That of its text, if the user named one. A byte-order mark overrules it.
    head : bytes
        The first bytes of the content, by which its format is told.
    members : dict
        The files of a tar archive by name, read into memory; empty for any other file.
    """

    def __init__(self, path: str | os.PathLike[str], encoding: str | None = None) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"path must name a file, not {type(path).__name__}")
        self.path, self.encoding = Path(path), _known(encoding)
        self.members: dict[str, bytes] = {}
        self._content: bytes | None = None
        self._decompress: Any = None
        with self.open() as stream:
            magic = stream.read(8)
            if not self.path.is_file():  # a pipe can be read only once
                self._content = magic + stream.read()
        self._decompress = next(
            (f for key, f in _DECOMPRESSORS.items() if magic.startswith(key)), None
        )
        with self.open() as stream:
            self.head = stream.read(_HEAD_BYTES)
            size = len(self.head)
            # A dry run, so that a bomb is refused before anything large is allocated.
            while self._decompress and (piece := stream.read(2**20)):
                self.require_unpacked(size := size + len(piece))
        if self.head[257:262] == b"ustar":
            self._read_archive()
        if not self.head:
            raise self.error("the file is empty")

    def error(self, reason: str, line: int | None = None) -> InputError:
        """Return the error for a fault in this file."""
        return InputError(f"{self.path}{f', line {line}' if line else ''}: {reason}")

    @contextmanager
    def blamed(self, line: int | None = None) -> Iterator[None]:
        """Put this file's name to an `InputError` about something that was read from it."""
        try:
            yield
        except InputError as error:
            raise self.error(str(error), line) from None

    def require_unpacked(self, size: int) -> None:
        """Refuse content that unpacks past the limit."""
        if size > unpack_limit():
            raise self.error(
                f"it unpacks to more than the limit of {unpack_limit()} bytes; "
                "unpack it yourself, or raise KRYDUCE_MAX_UNPACKED"
            )

    def require_room(self, count: int, noun: str, line: int | None = None) -> None:
        """Refuse a count of states or entries that memory cannot hold."""
        with self.blamed(line):
            require_memory(BYTES_PER_ITEM * count, f"{count} {noun}", "is that count right?")

    def require_count(self, declared: int, found: int, noun: str, line: int | None = None) -> None:
        """Refuse a file that holds more or fewer items than it declares."""
        if found != declared:
            hint = "; is the file truncated?" if found < declared else ""
            raise self.error(f"it declares {declared} {noun}, but holds {found}{hint}", line)

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the content. A failure to read it becomes an `InputError`."""
        try:
            with (
                self.path.open("rb") if self._content is None else io.BytesIO(self._content) as raw
            ):
                if self._decompress is None:
                    yield raw
                else:
                    with self._decompress(raw) as stream:
                        yield stream
        except _DAMAGE as error:
            reason = (
                getattr(error, "strerror", None) or f"the file is truncated or damaged ({error})"
            )
            raise self.error(reason) from None

    @contextmanager
    def lines(self) -> Iterator["Lines"]:
        """Open the content as text."""
        with self.open() as stream:
            encoding = self._encoding()
            errors = "surrogateescape" if self.encoding is None else "strict"
            text = io.TextIOWrapper(stream, encoding, errors=errors)
            try:
                yield Lines(self, text)
            except UnicodeError as error:
                reason = getattr(error, "reason", error)
                raise self.error(
                    f"it is not text in {encoding} ({reason}); {SAY_ENCODING}"
                ) from None
            finally:
                text.detach()

    @property
    def stem(self) -> str:
        """The name without its extension and any compression suffix."""
        return uncompressed(self.path).stem

    def siblings(self, stem: str) -> Iterator[tuple[str, Path]]:
        """Yield the files whose names extend `stem`, each with the rest in lower case."""
        try:
            neighbours = sorted(self.path.parent.iterdir())
        except OSError:
            return
        # Of two names that differ only in case, the exact one comes last, and so counts.
        for path in sorted(neighbours, key=lambda path: path.name.startswith(stem)):
            name = uncompressed(path).name
            if name.lower().startswith(stem.lower()) and path != self.path and path.is_file():
                yield name[len(stem) :].lower(), path

    def _encoding(self) -> str:
        for mark, encoding in _MARKS:
            if self.head.startswith(mark):
                return encoding
        if self.encoding is not None:
            return self.encoding
        # UTF-16 without a mark shows in its zero bytes.
        even, odd = self.head[:200:2].count(0), self.head[1:200:2].count(0)
        if max(even, odd) > len(self.head[:200]) / 4 > min(even, odd):
            return "utf-16-be" if even > odd else "utf-16-le"
        return "utf-8-sig"

    def _read_archive(self) -> None:
        total = 0
        with self.open() as stream, tarfile.open(fileobj=stream, mode="r:") as archive:
            for count, member in enumerate(archive):
                if count > _MOST_MEMBERS:
                    raise self.error(f"the archive has more than {_MOST_MEMBERS} members")
                if member.isfile():
                    self.require_unpacked(total := total + member.size)
                    content = archive.extractfile(member)
                    self.members[member.name.removeprefix("./")] = (
                        content.read() if content else b""
                    )
        if len(self.members) == 1:
            self._content, self._decompress = self.members.popitem()[1], None
            self.head = self._content[:_HEAD_BYTES]


class Lines:
    """Text read a line or a block at a time, with any line ending, and with line numbers."""

    _LONGEST = 2**27

    def __init__(self, source: Source, text: IO[str], number: int = 0) -> None:
        self.source, self._text, self.number = source, text, number
        self.guessed_code_page = False

    def __iter__(self) -> Iterator[str]:
        """Yield the lines that are not blank, stripped."""
        while (line := self.raw()) is not None:
            if line := line.strip():
                yield line

    def peek(self) -> str:
        """Return the next line that is not blank, stripped, and leave it to be read."""
        position = self._text.tell()
        line = next(iter(Lines(self.source, self._text, self.number)), "")
        self._text.seek(position)
        return line

    def raw(self) -> str | None:
        """Return the next line as it is, or None at the end."""
        line = self._finish_line()
        self.number += bool(line)
        return repair(line) or None

    def blocks(self, until: re.Pattern[str] | None = None) -> Iterator[tuple[int, list[str]]]:
        """Yield the remaining lines in large blocks, each with the number of its first.

        They end before a heading, which starts with ``#``, if `until` matches one.
        """
        while text := self._text.read(2**21) + self._finish_line():
            if until and "#" in text:
                # A heading may take two lines, which a block must not part.
                while text[text.rfind("\n", 0, -1) + 1 :].lstrip().startswith("#") and (
                    line := self._finish_line()
                ):
                    text += line
                if heading := until.search(text):
                    self._text = io.StringIO(text[heading.start() :] + self._text.read())
                    if not (text := text[: heading.start()]):
                        return
            self.guessed_code_page |= not text.isascii() and bool(_NO_UTF8.search(text))
            block = repair(text).removesuffix("\n").split("\n")
            first, self.number = self.number + 1, self.number + len(block)
            yield first, block

    def sections(self, heading: re.Pattern[str]) -> Iterator[tuple[re.Match[str], "Lines"]]:
        """Yield each remaining heading, with the lines from it to the next."""
        text = self._text.read()
        found = list(heading.finditer(text))
        for match, following in zip(found, [*found[1:], None], strict=False):
            section = text[match.start() : following.start() if following else None]
            number = self.number + text.count("\n", 0, match.start())
            yield match, Lines(self.source, io.StringIO(section), number)

    def error(self, reason: str) -> InputError:
        """Return the error for a fault in the line last read."""
        return self.source.error(reason, self.number)

    def _finish_line(self) -> str:
        line = self._text.readline(self._LONGEST)
        if len(line) >= self._LONGEST:
            raise self.source.error("the line is too long for a text file", self.number + 1)
        return line


def repair(text: str) -> str:
    """Read bytes that are no UTF-8 as the western Windows code page, and drop stray marks."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_WINDOWS_BYTES))
        text = text.replace("\ufeff", "").replace("\u2212", "-").replace("\u200b", "")
    # Old DOS tools end a file with Ctrl-Z.
    return text.rstrip("\x1a")
