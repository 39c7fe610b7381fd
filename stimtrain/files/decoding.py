"""From bytes to text, whichever encoding a file was saved in."""

import codecs
import logging
import re

from stimtrain.files.cells import shown
from stimtrain.files.source import Source

log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ["cp1252", "cp1251", "cp1250", "cp1253", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]
_SAMPLE = 2**16


def decode(source: Source) -> str:
    """The file's text, with every line ending in a newline alone."""
    encoding = _unicode_encoding(source.data)
    try:
        text = source.data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or _is_mostly_utf8(source.data):
            row = error.object[: error.start].decode(error.encoding, "replace").count("\n") + 1
            raise source.error(
                f"byte {error.object[error.start]:#04x} is not {error.encoding} like the rest of the file; "
                "retype it, or save the file again as UTF-8",
                row,
            ) from None
        text = _from_code_page(source)
    if len(re.findall(r"[\x00-\x08\x0e-\x19]", text[:_SAMPLE])) > 1 + len(text[:_SAMPLE]) / 20:
        raise source.error("is neither text nor .xlsx, .npy, .npz or .mat")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows by the zero in every other byte of its digits and separators.
    sample = data[:_SAMPLE]
    even, odd = sample[::2].count(0), sample[1::2].count(0)
    if abs(even - odd) > len(sample) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _is_mostly_utf8(data: bytes) -> bool:
    text = data.decode("utf-8", "replace")
    broken = text.count("\N{REPLACEMENT CHARACTER}")
    return len(text) - len(text.encode("ascii", "ignore")) - broken > 2 * broken


def _from_code_page(source: Source) -> str:
    """Code pages cannot be told apart for certain. Only names depend on the guess, and it is announced."""
    words = [word for word in re.split(rb"[\s,;\"]+", source.data[:_SAMPLE]) if not word.isascii()]
    sample = b" ".join(words[:200])
    guesses = []
    # Western European accents come one or two at a time; other scripts fill whole words.
    if re.search(rb"[\x80-\xff]{3}", sample):
        from charset_normalizer import from_bytes

        matches = from_bytes(b" ".join([sample] * 8), cp_isolation=_CODE_PAGES)
        guesses = [match.encoding for match in matches]
    for encoding in guesses + _CODE_PAGES:
        try:
            text = source.data.decode(encoding)
        except UnicodeDecodeError:
            continue
        log.warning(
            "%s is not UTF-8 and was read as %s, which gives %s. If that is wrong, save it as UTF-8.",
            source.path,
            encoding,
            shown(sample.decode(encoding, "replace")),
        )
        return text
    raise source.error("is not text in Unicode or in a Windows code page; save it as UTF-8")
