"""Which encoding a text file has."""

import codecs
import re

from charset_normalizer import from_bytes

from bayes_cortex.data._format import Format

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_BLOCK = 2**20
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 949, 950)] + [
    "gbk"
]


def encoding_of(file: Format) -> str:
    """One in which the whole file can be read. A guess comes with a warning."""
    with file.open() as stream:
        start = stream.read(256)
    known = file.encoding or next((name for mark, name in _MARKS if start.startswith(mark)), None)
    for part, name in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        known = known or (name if part.count(0) > len(part) / 2 else None)
    try:
        "".encode(known or "utf-8")
    except (LookupError, ValueError):
        raise file.error(f"there is no encoding {known!r}") from None
    fault = _fault(file, known or "utf-8")
    if fault is None:
        return known or "utf-8"
    guess = None if known else _code_page(fault[1])
    if guess is None or _fault(file, guess):
        cause = f"is not {known or 'UTF-8'} text; save it as CSV UTF-8, or pass `encoding='NAME'`"
        raise file.error(cause, fault[0])
    file.warn(
        f"is not UTF-8, and was read as {guess}; if labels look wrong, pass `encoding='NAME'`"
    )
    return guess


def _fault(file: Format, encoding: str) -> tuple[int, bytes] | None:
    """The first line that cannot be decoded, and the bytes around it."""
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    with file.open() as stream:
        while True:
            data = stream.read(_BLOCK)
            try:
                text = decoder.decode(data, final=not data)
            except UnicodeError as error:
                return line + data.count(b"\n", 0, getattr(error, "start", 0)), data
            if "\0" in text:
                cause = "has a NUL, so it is not a text file or an .xlsx workbook"
                raise file.error(cause, line + text.count("\n", 0, text.index("\0")))
            if not data:
                return None
            line += data.count(b"\n")


def _code_page(data: bytes) -> str | None:
    """Western European, unless another reads clearly better, which a few accents never do."""
    lines = list(dict.fromkeys(line for line in data.splitlines() if not line.isascii()))
    text = data.decode(errors="replace")
    if len(re.findall("[^\x00-\x7f]", text)) > 2 * text.count("\ufffd"):
        return None  # It is UTF-8 with a stray byte.
    matches = list(from_bytes(b"\n".join(lines[:200]), cp_isolation=_CODE_PAGES, threshold=1.0))
    western = [x for x in matches if "cp1252" in x.could_be_from_charset]
    if western and western[0].chaos <= matches[0].chaos + 0.1:
        return "cp1252"
    return matches[0].encoding if matches else "cp1252"
