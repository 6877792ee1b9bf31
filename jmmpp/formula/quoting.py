"""The two kinds of quotes in a formula: back-ticks round a name, and Python's round a text."""

NAME = r"`(?:[^`]|``)+`"
"""A back-tick within it is doubled, and a backslash stands for itself."""
TEXT = r"""(?:\b[rR])?(?:'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*")"""
QUOTED = f"{NAME}|{TEXT}"


def quoted(name: str) -> str:
    """A column's name as a formula can hold it, whatever its characters."""
    return "`" + name.replace("`", "``") + "`"


def unquoted(written: str) -> str:
    """The name that was written, with back-ticks or without."""
    return written[1:-1].replace("``", "`") if written.startswith("`") else written
