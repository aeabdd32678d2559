"""Text files as people save them."""

import codecs
import re
import unicodedata
from pathlib import Path

from surgery.base.errors import SurgeryError, warn
from surgery.base.files import PathLike
from surgery.base.reading.limits import MAX_CORPUS_BYTES, MAX_FILE_BYTES, read_within
from surgery.base.reading.placeholders import check_downloaded

_JUDGED = 1 << 20  # bytes, from which a code page is judged
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_file(path: PathLike) -> Path:
    file = Path(path)
    check_downloaded(file, may_be_html=True)
    if not file.exists():
        raise SurgeryError(f"The file {path} does not exist.")
    if file.is_dir():
        raise SurgeryError(f"{path} is a folder, and a file is needed.")
    return file


def read_bytes(path: PathLike, limit: int = MAX_FILE_BYTES) -> bytes:
    try:
        if (size := check_file(path).stat().st_size) > limit:
            raise SurgeryError(f"{path} has {size:,} bytes; the limit is {limit:,}.")
        with Path(path).open("rb") as source:  # a pipe or a device tells no size
            return read_within(source, path, "bytes", limit)
    except OSError as error:
        raise SurgeryError(f"Cannot read {path}: {error.strerror}.") from error


def read_text(path: PathLike, encoding: str | None = None) -> str:
    """The file's text, with composed accents and plain line feeds."""
    return decode(read_bytes(path), path, encoding)


def unfenced(text: str) -> str:
    """Without the Markdown code fence that a chat window puts round a table. The lines keep their numbers."""
    fenced = re.fullmatch(r"(\s*)```[\w ]*(\n.*\n)```\s*", text, re.DOTALL)
    return fenced[1] + fenced[2] if fenced else text


def is_covariance(corpus: PathLike) -> bool:
    """Whether a corpus is an editor's `.npz` file, or a folder of them, and not text."""
    return Path(corpus).suffix.lower() == ".npz" or (Path(corpus).is_dir() and any(Path(corpus).glob("*.npz")))


def check_corpus(corpus: PathLike) -> None:
    if not is_covariance(corpus):
        read_corpus(corpus)
    elif not Path(corpus).exists():
        raise SurgeryError(f"The file {corpus} does not exist.")
    else:
        check_downloaded(Path(corpus))


def read_corpus(path: PathLike) -> str:
    text = decode(read_bytes(path, MAX_CORPUS_BYTES), path).strip()
    if not text:
        raise SurgeryError(f"The corpus {path} is empty.")
    return text


def decode(data: bytes, path: PathLike, encoding: str | None = None) -> str:
    named = next((name for mark, name in _MARKS if data.startswith(mark)), encoding or _unmarked_utf16(data))
    try:
        text = data.decode(named or "utf-8")
    except LookupError:
        raise SurgeryError(f"There is no text encoding called {encoding!r}.") from None
    except UnicodeDecodeError as error:
        text = _windows(data, path, named, error)
    if "\0" in text:
        raise SurgeryError(f"{path}, line {text.count(chr(10), 0, text.index(chr(0))) + 1}: this is not text.")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\n\ufeff", "\n")
    return unicodedata.normalize("NFC", text.lstrip("\ufeff").rstrip("\x1a"))


def _unmarked_utf16(data: bytes) -> str | None:
    even, odd = data[0:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) > min(len(data), 4096) / 16 and min(even, odd) < max(even, odd) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _windows(data: bytes, path: PathLike, named: str | None, error: UnicodeDecodeError) -> str:
    """Windows-1252, unless the bytes say that this guess is wrong."""
    where = f"{path}, line {data.count(10, 0, error.start) + 1}"
    if named:
        raise SurgeryError(f"{where}: this is not valid {named}. The file may be cut off or damaged.")
    advice = "Save the file as UTF-8, or name a fact file's code page with --encoding (such as cp1251 or gbk)."
    text = data.decode("cp1252", errors="replace")
    near = slice(max(0, error.start - _JUDGED // 2), error.start + _JUDGED // 2)
    as_utf8 = data[near].decode(errors="replace")
    if sum(ord(letter) > 127 for letter in as_utf8) > 2 * as_utf8.count("\ufffd"):
        raise SurgeryError(f"{where}: the file is UTF-8 but for here. It may be cut off, or mix encodings. {advice}")
    # In Western text accents stand mostly alone. Other scripts give unbroken runs of them.
    foreign = [ord(letter) > 127 and unicodedata.category(letter)[0] not in "PZ" for letter in text[near]]
    runs = sum(all(foreign[at : at + 3]) for at in range(len(foreign) - 2) if foreign[at])
    if "\ufffd" in text or runs > sum(foreign) / 8:
        raise SurgeryError(f"{where}: the text is neither Unicode nor Western European. {advice}")
    warn(f"{path} is not UTF-8, and was read as Windows-1252. If its accents look wrong: {advice}")
    return text
