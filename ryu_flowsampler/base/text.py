"""Text from outside: files as people save them, and names that must stay text."""

from __future__ import annotations

import codecs
import contextlib
import logging
import re
from functools import lru_cache
from itertools import cycle
from pathlib import Path

from ryu_flowsampler.base.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Western words seldom have three accented letters in a row; other alphabets have nothing else.
_NOT_WESTERN = re.compile(r"[^\0-\x7f]{3}")
# À to ÿ in UTF-8. Other sequences of UTF-8 also occur by chance in Windows-1252.
_UTF8_ACCENT = re.compile(rb"(\xc3[\x80-\xbf])")


def read_text(path: str | Path, limit: int) -> str:
    """Return a file's text, with LF line ends. Refuse a file of more than `limit` bytes."""
    try:
        with open(path, "rb") as file:
            data = file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > limit:
        raise InputError(f"{path} is larger than the limit of {limit:,} bytes")
    with contextlib.suppress(UnicodeDecodeError):
        if "\0" not in (text := _decode(data, path)):
            return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path} is not text: save it as UTF-8, UTF-16 or Windows-1252")


def _decode(data: bytes, path: str | Path) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    # Unmarked UTF-16 shows itself by the zero half of each ASCII character.
    if data.count(0) * 4 > len(data):
        return data.decode("utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be")
    with contextlib.suppress(UnicodeDecodeError):
        return data.decode()
    # UTF-8 that another program has added to, or Windows-1252 throughout.
    text = "".join(map(bytes.decode, _UTF8_ACCENT.split(data), cycle(("cp1252", "utf-8"))))
    if odd := _NOT_WESTERN.search(text):
        _warn_of_encoding(str(path), text.count("\n", 0, odd.start()) + 1)
    return text


@lru_cache(maxsize=16)
def _warn_of_encoding(path: str, line: int) -> None:
    """Cached, because a file that is watched for changes is read every second."""
    logging.getLogger("flowsampler").warning(
        "%s is read as Windows-1252, which may have garbled line %d: save it as UTF-8",
        printable(path), line,
    )  # fmt: skip


def printable(text: str) -> str:
    """Escape control characters, so that `text` cannot forge a log line or drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def dpid_text(dpid: int) -> str:
    """Write a dpid as Ryu and Open vSwitch do. JSON numbers cannot hold all 64 bits."""
    return f"{dpid:016x}"
