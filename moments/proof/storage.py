"""A document for the checker, as the text of a file. docs/certificates.md describes the format."""

import json
from typing import Any

from moments.support.files import PathLike, write_text


def document_text(document: dict[str, Any]) -> str:
    """A constraint or a step a line, which keeps the problem legible."""
    return _indented(document, 3) + "\n"


def write_document(document: dict[str, Any], path: PathLike) -> None:
    write_text(path, document_text(document))


def _indented(value: Any, depth: int) -> str:
    if depth and isinstance(value, dict):
        items = (f'"{key}": {_indented(item, depth - 1)}' for key, item in value.items())
        return "{\n" + ",\n".join(items) + "\n}"
    if depth and isinstance(value, list) and value and isinstance(value[0], list | dict):
        return "[\n" + ",\n".join(_indented(item, 0) for item in value) + "\n]"
    return json.dumps(value, allow_nan=False, ensure_ascii=False, separators=(",", ":"))
