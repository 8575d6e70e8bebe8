"""A file's bytes to lines of text, however it was saved, without ever seeking."""

import codecs
import gzip
import io
import logging
import zlib
from collections.abc import Iterator
from itertools import chain
from typing import BinaryIO, cast

from monitor.core.errors import InputError

CHUNK_BYTES = 1 << 16
MAX_LINE_CHARACTERS = 1 << 20

_GZIP = b"\x1f\x8b"
_OTHER_FORMATS = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "an Excel workbook",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"BZh9": "compressed with bzip2",
}
_MARKED_ENCODINGS = {  # UTF-32 first: its mark starts like that of UTF-16.
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

log = logging.getLogger(__name__)


class Lines:
    """Iterate for each line, ended by `\\n` whatever ended it in the file, or `take` many. Raises InputError."""

    def __init__(self, chunks: Iterator[bytes], name: str) -> None:
        self._blocks = _whole_lines(decoded(chunks, name), name)
        self._current = io.StringIO()

    def __iter__(self) -> Iterator[str]:
        while True:
            while line := self._current.readline():
                yield line
            if (block := next(self._blocks, None)) is None:
                return
            self.put_back(block)

    def take(self, characters: int) -> str:
        """The next whole lines: at least so many characters, unless the file ends."""
        blocks = [self._current.read()]
        characters -= len(blocks[0])
        while characters > 0 and (block := next(self._blocks, None)) is not None:
            blocks.append(block)
            characters -= len(block)
        return "".join(blocks)

    def put_back(self, text: str) -> None:
        """Undo a `take`."""
        self._current = io.StringIO(text)


class _PrefixedStream(io.RawIOBase):
    """A stream with the bytes that were read to identify it put back in front."""

    def __init__(self, head: bytes, rest: BinaryIO) -> None:
        self._head, self._rest = io.BytesIO(head), rest

    def read(self, size: int = -1) -> bytes:
        return self._head.read(size) or self._rest.read(size)


def read_chunks(stream: BinaryIO, name: str) -> Iterator[bytes]:
    """A file's bytes, unpacked if they are gzip. Raises InputError."""
    try:
        chunk = stream.read(CHUNK_BYTES)
        if chunk.startswith(_GZIP):
            stream = cast(BinaryIO, gzip.GzipFile(fileobj=_PrefixedStream(chunk, stream), mode="rb"))
            chunk = stream.read(CHUNK_BYTES)
        for magic, kind in _OTHER_FORMATS.items():
            if chunk.startswith(magic):
                raise InputError(f"{name}: this is {kind}; save it as CSV, plain or with gzip, or as Parquet")
        while chunk:
            yield chunk
            chunk = stream.read(CHUNK_BYTES)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{name}: the gzip data are damaged or cut short ({error})") from error
    except OSError as error:
        raise InputError(f"{name}: cannot be read ({error})") from error


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKED_ENCODINGS.items():
        if head.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows by the zero half of most characters.
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if head[offset::2].count(0) > len(head) / 4:
            return encoding
    return "utf-8"


def decoded(chunks: Iterator[bytes], name: str) -> Iterator[str]:
    """The text in pieces, with no limit on a line's length. Raises InputError."""
    head = next(chunks, b"")
    encoding = _encoding(head)
    decoder = codecs.getincrementaldecoder(encoding)()
    # While all has been ASCII, the file may yet turn out to be in Windows' code page.
    undecided = encoding == "utf-8"
    newlines = io.IncrementalNewlineDecoder(None, translate=True)
    line = 1
    for chunk in chain([head], chunks, [b""]):
        waiting = decoder.getstate()[0]
        try:
            text = decoder.decode(chunk, final=not chunk)
        except UnicodeDecodeError as error:
            before = error.object[: error.start].decode(encoding, errors="ignore")
            if not (undecided and before.isascii()):
                line += before.count("\n")
                raise InputError(f"{name}, line {line}: not valid {encoding.upper()}; save it as UTF-8") from error
            log.warning("%r is not UTF-8, and is read as Windows-1252", name)
            decoder = codecs.getincrementaldecoder("cp1252")(errors="backslashreplace")
            text = decoder.decode(waiting + chunk)
        undecided = undecided and text.isascii()
        # Files that were joined end to end have a byte-order mark at each seam.
        text = newlines.decode(text.replace("\ufeff", ""), final=not chunk)
        line += text.count("\n")
        yield text


def _whole_lines(texts: Iterator[str], name: str) -> Iterator[str]:
    unfinished, line = "", 1
    for text in texts:
        if len(unfinished) + len(text.partition("\n")[0]) > MAX_LINE_CHARACTERS:
            raise InputError(f"{name}, line {line}: longer than the limit of {MAX_LINE_CHARACTERS:,} characters")
        whole, end, unfinished = (unfinished + text).rpartition("\n")
        line += text.count("\n")
        yield whole + end
    yield unfinished.removesuffix("\x1a")  # DOS's mark for the end of a file.
