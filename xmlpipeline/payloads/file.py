"""A file as a field of a payload."""

import re

import attrs

_MEDIA_TYPE = re.compile(r"[\w!#$&^.+-]{1,127}/[\w!#$&^.+-]{1,127}( *;[ -~]{0,255})?", re.ASCII)


@attrs.frozen
class File:
    """A file, such as an image or a document."""

    data: bytes = attrs.field(
        repr=lambda data: f"<{len(data)} bytes>",
        metadata={"description": "The content, in base64", "example": "SGVsbG8K"},
    )
    media_type: str = attrs.field(
        metadata={"description": "Such as image/png or application/pdf", "example": "text/plain"}
    )
    name: str | None = attrs.field(default=None, metadata={"example": "hello.txt"})

    @data.validator
    def _check_data(self, _: object, data: object) -> None:
        if not isinstance(data, bytes):
            raise TypeError(f"a File's data must be bytes, not {type(data).__name__}")

    @media_type.validator
    def _check_media_type(self, _: object, media_type: object) -> None:
        if not (isinstance(media_type, str) and _MEDIA_TYPE.fullmatch(media_type)):
            raise ValueError("must be a media type, such as image/png or application/pdf")
