"""The id of a subject that several columns name, such as ``A:7`` for patient 7 of site A."""

import re
from collections.abc import Iterable


def joined(parts: Iterable[object]) -> str:
    """A backslash goes before any colon or backslash within a part, so no two ids are alike."""
    return ":".join(re.sub(r"([:\\])", r"\\\1", str(part)) for part in parts)


def parts_of(text: str) -> list[str]:
    """The inverse of `joined`."""
    parts = re.findall(r"((?:[^:\\]|\\.)*):", f"{text}:", re.S)
    return [re.sub(r"\\(.)", r"\1", part, flags=re.S) for part in parts]
