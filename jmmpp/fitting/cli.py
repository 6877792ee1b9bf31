"""The `jmmpp` command: a thin shell over the library."""

import gc
import re
import shlex
import sys
import warnings
from collections.abc import Sequence

from ..errors import InputError
from .cli_arguments import FLAGS, parser


def _with_flags(message: object) -> str:
    """Reword the library's `name=value` options as flags."""

    def flag(match: re.Match[str]) -> str:
        name, value = match[1], match[2].strip("\"'")
        if name not in FLAGS:
            return match[0]
        if name == "subject" and value.startswith("["):
            return " ".join(f"--subject {shlex.quote(x)}" for x in re.findall('"(.*?)"', value))
        if name == "timetable":
            value = value.strip("[]").replace(" ", "")
        if pair := re.fullmatch(r'\{"(.*)": "(.*)"\}', value):
            value = shlex.quote(f"{pair[1]}={pair[2]}")
        return (
            f"{FLAGS[name]} {value if value != 'True' else ''}".strip()
            if value not in (",", ".", ";")
            else f"{FLAGS[name]} '{value}'"
        )

    return re.sub(r"`(\w+)=([^`]*)`", flag, str(message))


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"warning: {_with_flags(message)}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, 2 for bad input, 1 if the system failed us, or 130 after Ctrl-C."""
    options = parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        from . import cli_commands  # Only now, since it loads JAX.

        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            getattr(cli_commands, options.command)(options)
    except BrokenPipeError:
        return 0
    except (InputError, OSError, MemoryError) as error:
        print(f"jmmpp: error: {_with_flags(error) or 'Out of memory.'}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        resume = (
            " Run the same command to resume from the checkpoint."
            if getattr(options, "checkpoint", None)
            else ""
        )
        print(f"\njmmpp: interrupted.{resume}", file=sys.stderr)
        return 130
    return 0


def program() -> int:
    """`main`, in a process that then ends and so need not collect JAX's many objects."""
    status = main()
    gc.freeze()
    return status
