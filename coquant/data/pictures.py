"""Finds the images, sounds and videos in a row of data."""

import os
import re
from collections.abc import Mapping
from numbers import Number
from pathlib import Path
from typing import Any, NamedTuple

from coquant.data.chats import Chat
from coquant.data.skipping import Skipped

IMAGE_SUFFIXES = (".jpg", ".jpeg", ".png", ".webp", ".gif", ".bmp", ".tif", ".tiff")
_MEDIA_SUFFIXES = (*IMAGE_SUFFIXES, ".wav", ".mp3", ".flac", ".ogg", ".mp4")
_IMAGE_COLUMN = r"(decoded_)?(image|img|picture|photo)s?(_?(url|path|file|name|\d+)s?)?"
_MEDIA_COLUMN = re.compile(
    rf"(?i){_IMAGE_COLUMN}|(audio|speech|sound|video)s?(_?(url|path|file)s?)?"
    r"|pixel_values|input_(features|values)"
)

Source = Path | bytes | Any  # of an image: its file, that file's content, or one of Pillow's


class Picture(NamedTuple):
    """Images, with their caption or the conversation about them."""

    sources: list[Source]
    text: str | Chat | None = None


def is_image(value: object) -> bool:
    return hasattr(value, "getpixel")


def media_in(row: Mapping[Any, Any], folder: Path | None) -> tuple[list[Source], list[Skipped]]:
    """The images that can be opened, and a note for each column with other media. A file's name
    is looked up in `folder`, that of the row's own file."""
    sources, skipped = [], []
    for key, value in row.items():
        items = list(value) if isinstance(value, list) else [value]
        if items and _is_media(str(key), items[0]):
            found = [source for item in items if (source := _source(key, item, folder)) is not None]
            sources += found
            if len(found) < len(items):
                skipped.append(Skipped(f"rows' images, sounds or videos in column {key!r}"))
    return sources, skipped


def is_file_name(text: str) -> bool:
    return text[-5:].lower().endswith(_MEDIA_SUFFIXES) and len(text.split(maxsplit=3)) <= 3


def _is_media(key: str, value: object) -> bool:
    is_named = bool(_MEDIA_COLUMN.fullmatch(key))
    if isinstance(value, str):  # a column "speech" may hold the words
        return is_file_name(value) or (is_named and len(value.split(maxsplit=1)) == 1)
    if isinstance(value, Mapping) and value.keys() & {"bytes", "sampling_rate"}:
        return True
    return is_image(value) or (is_named and not (value is None or isinstance(value, Number)))


def _source(key: object, value: object, folder: Path | None) -> Source | None:
    if isinstance(value, Mapping) and re.fullmatch(_IMAGE_COLUMN, str(key).lower()):
        value = value.get("bytes") or value.get("path")  # as Arrow and Parquet keep an image
        if isinstance(value, bytes):
            return value
    if isinstance(value, str) and folder and value.lower().endswith(IMAGE_SUFFIXES):
        return folder / value if os.path.isfile(folder / value) else None
    return value if is_image(value) else None
