"""Run a command, and turn its warnings and errors into lines on standard error."""

import os
import sys
import warnings
from collections.abc import Sequence

import click

from jaxcs.cli import interrupts
from jaxcs.cli.commands import Process, jaxcs
from jaxcs.support.messages import JaxcsWarning


def run(arguments: Sequence[str] | None) -> int:
    with warnings.catch_warnings():
        warnings.simplefilter("always", JaxcsWarning)
        warnings.showwarning = _show_warning
        try:
            return jaxcs.main(arguments, "jaxcs", standalone_mode=False, obj=Process(ours=arguments is None)) or 0
        except click.exceptions.NoArgsIsHelpError as request:
            click.echo(request.format_message(), err=True)
            return 2
        except click.UsageError as fault:
            return _fail(f"{fault.format_message()} See {fault.ctx.command_path if fault.ctx else 'jaxcs'} --help.", 2)
        except click.Abort:
            return _fail(interrupts.MESSAGE, interrupts.EXIT_CODE)
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # or the flush at exit fails too
            return 141
        except MemoryError:
            return _fail("Out of memory. Store the matrix as h5ad, which is read a block at a time.", 1)
        except (ValueError, OSError, ImportError) as fault:
            return _fail(str(fault), 1)


def _fail(message: str, code: int) -> int:
    click.echo(f"Error: {' '.join(message.split())}", err=True)
    return code


def _show_warning(message: object, *_: object, **__: object) -> None:
    click.echo(f"Warning: {message}", err=True)
