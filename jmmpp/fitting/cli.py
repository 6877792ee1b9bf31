"""The `jmmpp` command: a thin shell over the library."""

import gc
import sys
import warnings
from collections.abc import Sequence

from ..errors import InputError
from .cli_arguments import parser, with_flags


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"warning: {with_flags(message)}", file=sys.stderr)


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
        print(f"jmmpp: error: {with_flags(error) or 'Out of memory.'}", file=sys.stderr)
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
