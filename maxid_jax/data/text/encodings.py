"""From bytes in any usual encoding to UTF-8."""

import codecs
import re

from maxid_jax.data.options import option, warn
from maxid_jax.errors import InputError

# UTF-32 comes first because its little-endian mark begins like that of UTF-16.
_BYTE_ORDER_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


def as_utf8(data: bytes, name: str, encoding: str | None) -> bytes:
    """The text that `decode` finds, with lines that end in a line feed. Plain ASCII is not copied."""
    if encoding is None and data.isascii() and b"\x00" not in data:
        decode(data[:200], name, None)
        data = data.rstrip(b"\x1a")
    else:
        data = decode(data, name, encoding).encode(errors="replace")
    return data if b"\n" in data else data.replace(b"\r", b"\n")


def decode(data: bytes, name: str, encoding: str | None) -> str:
    """Text by its byte-order mark, else `encoding`, else as UTF-8 or, failing that, Windows-1252."""
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or password-protected Excel file. Save it as plain xlsx or as CSV.")
    marked = next((codec for codec, marks in _BYTE_ORDER_MARKS.items() if data.startswith(marks)), None)
    codec = marked or encoding or _unmarked_utf16(data[:2000])
    try:
        text = data.decode(codec or "utf-8")
    except LookupError:
        raise InputError(f"{encoding!r} is no choice for {option('encoding')}. Try utf-8 or cp1252.") from None
    except UnicodeError as error:
        if codec:
            raise InputError(f"{name} is not {codec} text ({error}). Check {option('encoding')}.") from None
        text = _western(data, name)
    text = text.rstrip("\x00\x1a")
    if "\x00" in text:
        raise InputError(f"{name} is not a text table, an xlsx workbook, or a NetCDF, Parquet or R file.")
    if re.match(r"\s*(<(!doctype|html|\?xml)|\{\s*\"|\[\s*[{\[])", text[:200], re.IGNORECASE):
        raise InputError(f"{name} holds a web page, XML or JSON, not a table. Save the data as CSV.")
    return text


def _unmarked_utf16(start: bytes) -> str | None:
    even, odd = start[::2].count(0), start[1::2].count(0)
    if abs(even - odd) <= len(start) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _western(data: bytes, name: str) -> str:
    mixed = data.decode("utf-8", errors="surrogateescape")
    stray = re.compile(r"[\udc80-\udcff]")
    if len(re.findall(r"[\x80-\u024f]", mixed[:1_000_000])) >= max(1, len(stray.findall(mixed[:1_000_000]))):
        # UTF-8 with a few letters pasted from a Windows file
        return stray.sub(lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", errors="replace"), mixed)
    text = data.decode("cp1252", errors="replace")
    # Western words have few accents in a row and no symbols inside; other code pages read this way have both.
    odd = re.search(
        r"\w*(?:[^\x00-\x7f]{3}|[a-zA-Z][\x80-\x9f\xa1-\xac\xb3-\xbf‚-‹ƒˆ˜\ufffd][a-zA-Z])\w*", text[:100_000]
    )
    if odd and "\x00" not in text:
        warn(f"{name} was read as Windows-1252, which gives {odd[0]!r}. If that is wrong, set {option('encoding')}.")
    return text
