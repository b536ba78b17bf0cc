"""Text from bytes, in the encodings that people save tables in."""

from __future__ import annotations

import codecs
import re

from morpho.errors import InputError, option
from morpho.io.tables.cells import warn

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_WESTERN = ("cp1252", "mac_roman", "cp850")
_OTHERS = ("cp1252", "cp1250", "cp1251", "gbk", "cp932", "cp949")
_NOT_WESTERN = re.compile(r"[^\0-\x7fÀ-ÖØ-öø-ÿŒœŠšŽž°µ²³±×€£§–—…’‘“”„«»\xa0]|[^\0-\x7f]{4}")
_ENOUGH_TO_DETECT = 300  # bytes beyond ASCII; with fewer, detection is often wrong
_STRAY_BYTE = re.compile("[\udc80-\udcff]")
_SAMPLE_BYTES = 2**20


def decode(data: bytes, encoding: str | None) -> str:
    """Decode by the byte-order mark, else `encoding`, else as UTF-8, else by a stated guess."""
    known = next((name for mark, name in _MARKS.items() if data.startswith(mark)), encoding)
    if not known and 4 * data[:400].count(0) > len(data[:400]):
        known = "utf-16-le" if data[1:400:2].count(0) > data[:400:2].count(0) else "utf-16-be"
    try:
        return data.decode(known or "utf-8")
    except LookupError:
        raise InputError(f'the encoding {known!r} is unknown. Give one such as "cp1252".') from None
    except UnicodeError as error:
        start = getattr(error, "start", 0)
    before = data[:start].decode(known or "utf-8", "ignore")
    line = len(f"{before}.".splitlines())
    if known:
        raise InputError(
            f"line {line} is not valid {known}. Save the table as UTF-8, or give the right "
            f"{option('encoding', ...)}."
        )
    if re.search(rb"[\x01-\x08]", data[:1000]):
        raise InputError("it is not text. Save the table as CSV, TSV or xlsx.")
    word = re.split(rb"[\t,;\r\n]", data[max(start - 30, 0) : start])[-1]
    word += re.split(rb"[\t,;\r\n]", data[start : start + 30])[0]
    if text := _mostly_utf8(data):
        guess, sample = "UTF-8 mixed with cp1252", _mostly_utf8(word) or word.decode("latin-1")
    elif guess := _guess(data[:_SAMPLE_BYTES]):
        text, sample = data.decode(guess, "replace"), word.decode(guess, "replace")
    else:
        readings = (f"{word.decode(name, 'replace')!r} in {name}" for name in _OTHERS)
        raise InputError(
            f"it is not UTF-8, and line {line} could read {', '.join(readings)}. Give the right "
            f"one as {option('encoding', ...)}, or save the table as UTF-8."
        )
    warn(
        f"The table is not UTF-8, and was read as {guess}: line {line} has {sample!r}. If that is "
        f"wrong, give its encoding, such as {option('encoding', 'cp1250')}."
    )
    return text


def _mostly_utf8(data: bytes) -> str:
    """The text of a UTF-8 file into which a little cp1252 was pasted; "" for any other."""
    text = data.decode("utf-8", "surrogateescape")
    n_strays = len(_STRAY_BYTE.findall(text))
    if 2 * n_strays >= len(re.findall(r"[^\0-\x7f]", text)):
        return ""
    return _STRAY_BYTE.sub(lambda m: bytes([ord(m[0]) & 0xFF]).decode("cp1252", "replace"), text)


def _guess(data: bytes) -> str:
    for name in _WESTERN:
        text = data.decode(name, "replace")
        # A capital accent within a word is what a wrong Western code page makes of a small one.
        if not _NOT_WESTERN.search(text) and not re.search(r"[a-z][À-ÖØ-ÞŒŠŽ„“]", text):
            return name
    if len(re.findall(rb"[\x80-\xff]", data)) < _ENOUGH_TO_DETECT:
        return ""
    from charset_normalizer import from_bytes

    best = from_bytes(data).best()
    return best.encoding if best else ""
