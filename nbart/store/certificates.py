"""Certificate files."""

import json
from pathlib import Path

from nbart.errors import Malformed, NewerFormat, UsageError
from nbart.model.certificate import Certificate
from nbart.store import files
from nbart.store.documents import from_document, parse_object, to_document

CERTIFICATE_FORMAT = 1


def save_certificate(path: Path, certificate: Certificate, durable: bool = True) -> None:
    files.replace(path, certificate_text(certificate), durable)


def certificate_text(certificate: Certificate) -> str:
    """One field to a line."""
    document = {"format": CERTIFICATE_FORMAT, **to_document(certificate)}
    lines = (f' "{key}": {json.dumps(value)}' for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def load_certificate(path: Path) -> Certificate:
    """Read a certificate without checking it."""
    return parse_certificate(files.read_text(path, "certificate"), path)


def parse_certificate(text: str, path: Path) -> Certificate:
    # No field holds a space or a ">", so lines that a mail client folded or quoted can be joined.
    text = "".join(text.replace(">", "").split())
    try:
        if not text:
            raise Malformed("it is empty")
        document = parse_object(text)
        version = document.pop("format", None)
        if type(version) is int and version > CERTIFICATE_FORMAT:
            raise NewerFormat.of(str(path), version, CERTIFICATE_FORMAT)
        if type(version) is not int or version != CERTIFICATE_FORMAT:
            raise Malformed(f"its format is not the whole number {CERTIFICATE_FORMAT}")
        return from_document(document, Certificate)
    except Malformed as error:
        raise UsageError(f"{path} is not an nbart certificate: {error}.") from None
