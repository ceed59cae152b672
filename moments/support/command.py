"""What the two commands share: exit statuses, one-line errors, JSON, and the options for parallel work.

This module imports no numerical library, so that `--help` is quick.
"""

import json
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor
from contextlib import contextmanager
from typing import Annotated, NoReturn

import typer

from moments.support.errors import InputError, MissingExtraError, printable, require

SOLVED, NOT_SOLVED, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130
_SECONDS_TO_CONNECT = 10

Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON, under its field names.")]
Jobs = Annotated[int, typer.Option("--jobs", "-j", min=1, max=1024, metavar="N", help="Use N processes.")]
Scheduler = Annotated[
    str | None, typer.Option("--scheduler", metavar="ADDRESS", help="Send the work to this Dask scheduler.")
]


def make_app(summary: str) -> typer.Typer:
    """A command that takes subcommands, even if it has only one."""
    app = typer.Typer(
        help=summary,
        epilog="Exit status: 0 solved, 1 not certified or not converged, 2 bad input.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"]},
    )

    @app.callback()
    def options(
        version: Annotated[
            bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
        ] = False,
    ) -> None:
        pass

    return app


def run(app: typer.Typer, name: str, arguments: Sequence[str] | None = None) -> NoReturn:
    """Run the command and exit. Our own errors and all warnings become one line each on standard error."""
    if hasattr(sys.stdout, "reconfigure"):
        # A console with a legacy code page must not fail on a mathematical symbol.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings(), _flushed():
            warnings.showwarning = _show_warning
            warnings.simplefilter("ignore", DeprecationWarning)  # those of one library to another
            app(args=arguments, prog_name=name)
    except (InputError, MissingExtraError) as error:
        _fail(str(error), BAD_INPUT)
    except OSError as error:
        _fail(f"{error.filename or 'cannot write the output'}: {error.strerror or error}", BAD_INPUT)
    except MemoryError:
        _fail("this input needs more memory than there is: make it smaller", BAD_INPUT)
    except BrokenExecutor as error:
        _fail(f"the workers failed ({error}): try again without --jobs and --scheduler", NOT_SOLVED)
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
    sys.exit(SOLVED)


@contextmanager
def _flushed() -> Iterator[None]:
    """A full standard output fails here, and not while Python shuts down."""
    try:
        yield
    finally:
        try:
            print(end="", flush=True)
        except OSError as error:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            if not isinstance(error, BrokenPipeError):  # a reader such as `head` has had enough
                raise


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    print(f"warning: {printable(' '.join(str(message).splitlines()))}", file=sys.stderr)


def finish(solved: bool) -> NoReturn:
    """End a subcommand with exit status 0 or 1."""
    raise typer.Exit(SOLVED if solved else NOT_SOLVED)


def print_json(value: object) -> None:
    """Print a result, or lists and dicts of results, as strictly valid JSON."""
    from moments.support.results import jsonable

    print(json.dumps(jsonable(value), allow_nan=False))


@contextmanager
def open_executor(jobs: int, scheduler: str | None) -> Iterator[Executor | None]:
    """The executor that `--jobs` and `--scheduler` ask for, or None to work in this process."""
    if scheduler is not None and jobs > 1:
        raise InputError("--jobs and --scheduler exclude each other: give one of them")
    if scheduler is None and jobs == 1:
        yield None
        return
    with _quiet_client(), _processes(jobs) if scheduler is None else _cluster(scheduler) as executor:
        yield executor


@contextmanager
def _quiet_client() -> Iterator[None]:
    """Dask's client logs tracebacks when it loses its scheduler, which `run` reports in one line."""

    def is_critical(record: logging.LogRecord) -> bool:
        return record.levelno >= logging.CRITICAL

    log = logging.getLogger("distributed.client")
    log.addFilter(is_critical)
    try:
        yield
    finally:
        log.removeFilter(is_critical)


@contextmanager
def _processes(count: int) -> Iterator[Executor]:
    import multiprocessing
    import signal
    from concurrent.futures import ProcessPoolExecutor

    # Forking is unsafe once BLAS has threads. Ctrl-C is left to this process, so workers print no tracebacks.
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(
        count, multiprocessing.get_context("spawn"), signal.signal, (signal.SIGINT, signal.SIG_IGN)
    )
    try:
        yield pool
    except BaseException:
        for worker in set(multiprocessing.active_children()) - others:
            worker.terminate()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


@contextmanager
def _cluster(address: str) -> Iterator[Executor]:
    distributed = require("distributed", "dask")
    try:
        # A client made from a malformed address hangs while it is being destroyed.
        distributed.comm.get_address_host_port(address)
        client = distributed.Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"--scheduler: no Dask scheduler answers at {address!r} ({error})") from None
    with client:
        if not client.nthreads():
            warnings.warn(f"the scheduler at {address} has no workers yet: waiting for one", stacklevel=1)
        try:
            yield client.get_executor(pure=False)
        except (
            distributed.KilledWorker,
            distributed.CancelledError,
            distributed.client.ClosedClientError,
        ) as error:
            raise BrokenExecutor(str(error) or "the scheduler was lost") from None


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"moment-geometry {version('moment-geometry')}")
        raise typer.Exit


def _fail(message: str, status: int) -> NoReturn:
    print(f"error: {message}", file=sys.stderr)
    sys.exit(status)
