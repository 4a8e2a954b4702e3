"""Files on their way to a model: text files become text, and the others are attached to their turn."""

import base64
import hashlib
import json
import re
import zlib
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice
from xml.sax.saxutils import quoteattr

import attrs

from xmlpipeline.errors import Malformed
from xmlpipeline.payloads import File, decode_text

PDF = "application/pdf"

DOCUMENTS = {
    PDF: ".pdf",
    "application/msword": ".doc",
    "application/rtf": ".rtf",
    "application/vnd.ms-excel": ".xls",
    "application/vnd.ms-powerpoint": ".ppt",
    "application/vnd.oasis.opendocument.text": ".odt",
    "application/vnd.openxmlformats-officedocument.presentationml.presentation": ".pptx",
    "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet": ".xlsx",
    "application/vnd.openxmlformats-officedocument.wordprocessingml.document": ".docx",
}
"""The types that some provider reads, with their extensions."""

IMAGE_TOKENS = 1600
PAGE_TOKENS = 2000
MAX_DOCUMENT_TOKENS = 20_000
"""The estimate for a file that is neither an image nor a PDF is a tenth of its bytes, up to this."""

_MAX_INFLATED = 16 * 1024 * 1024
_MAX_OBJECT_STREAMS = 1000

_SIGNATURES = {
    "image/png": rb"\x89PNG\r\n",
    "image/jpeg": rb"\xff\xd8\xff",
    "image/gif": rb"GIF8[79]a",
    "image/webp": rb"(?s)RIFF....WEBP",
    PDF: rb"%PDF-",
}
_TEXT = re.compile(
    r"text/.*|.*\+(json|xml|yaml)|application/(x-)?(json|ndjson|jsonl|xml|yaml|toml|javascript|sql|sh)"
)
_CHARSET = re.compile(r"""charset=["']?([\w.:-]+)""", re.IGNORECASE)
_PAGE = re.compile(rb"/Type\s{0,9}/Page\b")
_OBJECT_STREAM = re.compile(rb"(?s)/ObjStm(?:(?!/ObjStm).){0,200}?stream\r?\n")

# Within a JSON string every quote is escaped, so this finds only objects.
_FILE_IN_VIEW = re.compile(
    r'\{"data":"([A-Za-z0-9+/]*+={0,2})","media_type":("(?:[^"\\]|\\.)*+"),"name":(null|"(?:[^"\\]|\\.)*+")\}'
)


@attrs.frozen(kw_only=True)
class Attachment:
    """A file that goes with a turn. A stored turn has all of it but the data."""

    digest: str
    media_type: str
    name: str = ""
    size: int = 0
    tokens: int = 0
    """An estimate."""
    data: bytes = attrs.field(default=b"", repr=False)

    @property
    def label(self) -> str:
        """What the model knows it by."""
        name = f"{json.dumps(self.name, ensure_ascii=False)}, " if self.name else ""
        return f"File {self.digest[:8]} ({name}{self.media_type})"

    @property
    def file_name(self) -> str:
        """OpenAI needs a name for a document, with the extension of its type."""
        name, extension = self.name or "document", DOCUMENTS.get(self.media_type, "")
        return name if name.endswith(extension) else name + extension

    @property
    def is_image(self) -> bool:
        return self.media_type.startswith("image/")

    @property
    def base64(self) -> str:
        return base64.b64encode(self.data).decode()

    @property
    def data_url(self) -> str:
        return f"data:{self.media_type};base64,{self.base64}"


def take_files(view: str) -> tuple[str, list[File]]:
    """A payload's JSON view with a reference in place of each file's data, and those files."""
    files = []

    def take(found: re.Match[str]) -> str:
        try:
            file = File(base64.b64decode(found[1]), json.loads(found[2]), json.loads(found[3]))
        except ValueError:  # Some other class with the same fields.
            return found[0]
        files.append(file)
        return f'{{"file":"{_digest(file)[:8]}","media_type":{found[2]},"name":{found[3]}}}'

    return _FILE_IN_VIEW.sub(take, view), files


def attach(text: str, files: Sequence[File]) -> tuple[str, tuple[Attachment, ...]]:
    """The text followed by that of the text files, and the other files as attachments."""
    texts, attachments = [text] if text else [], []
    for file in dict.fromkeys(files):
        digest, media_type, name = _digest(file), _media_type(file), (file.name or "")[:200]
        needs_content = media_type.startswith("image/") or media_type in DOCUMENTS
        if _TEXT.fullmatch(media_type) or not (file.data or needs_content):
            # A file must not be able to close its own element and speak as the user.
            inside = _text_of(file).replace("</file", "&lt;/file")
            texts.append(f'<file id="{digest[:8]}" name={quoteattr(name)}>\n{inside}\n</file>')
        else:
            about = Attachment(digest=digest, media_type=media_type, name=name, size=len(file.data))
            attachments.append(attrs.evolve(about, tokens=_tokens(media_type, file.data), data=file.data))
    return "\n\n".join(texts), tuple(attachments)


def _digest(file: File) -> str:
    return hashlib.sha256(file.data).hexdigest()[:32]


def _media_type(file: File) -> str:
    """Without parameters, and as the content has it: providers refuse a JPEG that is called a PNG."""
    declared = file.media_type.partition(";")[0].strip().lower()
    if not declared.startswith("image/") and declared not in (PDF, "application/octet-stream"):
        return declared
    return next((name for name, start in _SIGNATURES.items() if re.match(start, file.data)), declared)


def _text_of(file: File) -> str:
    charset = _CHARSET.search(file.media_type)
    try:
        text = decode_text(file.data, charset[1] if charset else None)
    except Malformed:  # Most often what a spreadsheet on Windows has saved.
        text = file.data.decode("cp1252", "replace")
    return text.replace("\r\n", "\n")


def _tokens(media_type: str, data: bytes) -> int:
    if media_type.startswith("image/"):
        return IMAGE_TOKENS
    if media_type == PDF:
        return PAGE_TOKENS * _pages(data)
    return min(len(data) // 10, MAX_DOCUMENT_TOKENS)


def _pages(pdf: bytes) -> int:
    """The pages that can be seen without reading its structure, and at least one."""
    pages, room = len(_PAGE.findall(pdf)), _MAX_INFLATED
    starts = [found.end() for found in islice(_OBJECT_STREAM.finditer(pdf), _MAX_OBJECT_STREAMS)]
    for start, end in zip(starts, [*starts[1:], len(pdf)], strict=False):
        with suppress(zlib.error):
            objects = zlib.decompressobj().decompress(pdf[start:end], room)
            pages, room = pages + len(_PAGE.findall(objects)), room - len(objects)
        if room <= 0:
            break
    return max(pages, 1)
