"""From bytes to text, whichever encoding a file was saved in."""

import codecs
import logging
import re

from stimtrain.files.tables.cells import shown
from stimtrain.files.tables.source import Source

log = logging.getLogger(__name__)

_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The common subsets of the Chinese and Korean pages are guessed at, since the whole ones fit any bytes.
_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp932",
    "euc_kr",
    "gb2312",
    "big5",
    "cp1255",
    "cp1256",
]
_WHOLE_PAGES = ["gbk", "cp949", "cp950"]
_NONSENSE = re.compile(
    r"[\xa1-\u024f]{4}"  # four accents in a row
    r"|[\uff61-\uff9f]"  # half-width katakana
    r"|[\u4e00-\u9fff][\uac00-\ud7a3]|[\uac00-\ud7a3][\u4e00-\u9fff]"  # Chinese characters amid Hangul
)
_SAMPLE, _ENOUGH_FOR_STATISTICS = 2**16, 60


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
    if _has_control_codes(text[:_SAMPLE]):
        raise source.error("is neither text nor .xlsx, .xls, .npy, .npz or .mat")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def is_binary(data: bytes) -> bool:
    """Whether `data` is text in no encoding."""
    return _has_control_codes(data[:_SAMPLE].decode(_unicode_encoding(data) or "latin-1", "replace"))


def _has_control_codes(text: str) -> bool:
    return len(re.findall(r"[\x00-\x08\x0e-\x19]", text)) > 1 + len(text) / 20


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
    guesses = [encoding for encoding in _CODE_PAGES if _makes_words(sample.decode(encoding, "replace"))]
    if len(guesses) > 1 and len(sample) >= _ENOUGH_FOR_STATISTICS and guesses[0] != "cp1252":
        from charset_normalizer import from_bytes

        guesses = [match.encoding for match in from_bytes(sample, cp_isolation=guesses)] + guesses
    for encoding in guesses + _CODE_PAGES + _WHOLE_PAGES:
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


def _makes_words(text: str) -> bool:
    """The wrong code page gives strings of accents, stray signs, or capitals in the middle of words."""
    return not _NONSENSE.search(text) and all(
        run.isalpha() and run in (run.lower(), run.upper(), run.capitalize())
        for run in re.findall(r"[^\x00-\x7f\xa0°±€™\u2013\u2014\u2018\u2019\u201c\u201d\u3000-\u303f]+", text)
    )
