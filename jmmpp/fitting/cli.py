"""The `jmmpp` command: a thin shell over the library."""

import argparse
import gc
import sys
import warnings
from collections.abc import Sequence

from ..errors import InputError
from .cli_arguments import parser, with_flags


def _show_warning(message: object, *_: object, **__: object) -> None:
    print(f"warning: {with_flags(message)}", file=sys.stderr)


def _run(options: argparse.Namespace) -> int:
    """Commands are imported only now, since they load JAX. The self-test loads little else."""
    if options.command == "selftest":
        from . import selftest

        return 0 if selftest.run(options.case, options.precision) else 1
    from . import cli_commands

    getattr(cli_commands, options.command)(options)
    return 0


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0, 2 for bad input, 1 for any other failure, or 130 after Ctrl-C."""
    options = parser().parse_args(arguments)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return _run(options)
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


def program() -> int:
    """`main`, in a process that then ends and so need not collect JAX's many objects."""
    status = main()
    gc.freeze()
    return status
