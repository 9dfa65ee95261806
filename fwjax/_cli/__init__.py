"""The command `fwjax`. It speaks in the convention of SDPA files, where primal and dual swap."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

import jax

from fwjax._cli import arguments, cache, commands, process


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The exit status is 0 for a verdict, 1 for none, and 2 for bad input."""
    options = arguments.parser().parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    try:
        with process.plain_warnings(), cache.on_disk():
            has_verdict = {"solve": commands.solve, "bound": commands.bound}[options.command](options)
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or Python complains as it exits
        return 141
    except OSError as error:
        return _refuse(f"{error.filename}: {error.strerror}" if error.filename is not None else str(error))
    except (ValueError, MemoryError) as error:
        return _refuse(str(error) or "out of memory")
    except jax.errors.JaxRuntimeError as error:
        if "out of memory" not in str(error).lower():
            raise
        return _refuse(str(error).splitlines()[0])
    return 0 if has_verdict else 1


def _refuse(message: str) -> int:
    print(f"fwjax: error: {message}", file=sys.stderr)
    return 2
