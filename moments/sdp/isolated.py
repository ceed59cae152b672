"""Running a call in a process of its own, which can be killed: native solvers notice neither a limit nor Ctrl-C."""

import math
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from typing import Any

from moments.support import deadline

_GRACE_SECONDS = 0.3
_CHILD = "import signal; signal.signal(signal.SIGINT, signal.SIG_DFL); from moments.sdp.isolated import serve; serve()"


def call_isolated(call: Callable[[], Any]) -> Any:
    """The result of a call that pickles. Raises `OutOfTimeError` at the limit, and never leaves the process behind."""
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(path or os.getcwd() for path in sys.path)}
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-P", "-c", _CHILD], env=environment, **pipes) as child:
        try:
            seconds = (
                None if deadline.remaining() == math.inf else max(deadline.remaining(), 0.0) + _GRACE_SECONDS
            )
            output, _ = child.communicate(pickle.dumps((deadline.moment(), call)), seconds)
        except subprocess.TimeoutExpired:
            raise deadline.OutOfTimeError from None
        finally:
            child.kill()
    if not output:
        raise ChildProcessError(f"the solver's process ended with status {child.returncode}")
    succeeded, value = pickle.loads(output)  # noqa: S301 - from our own child
    if not succeeded:
        raise value
    return value


def serve() -> None:
    from moments.support.threads import one_blas_thread

    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # what a solver prints must not mix with the answer
        try:
            moment, call = pickle.load(sys.stdin.buffer)  # noqa: S301 - from our own parent
            with deadline.until(moment), one_blas_thread():
                outcome = True, call()
        except Exception as error:
            outcome = False, error
        pickle.dump(outcome, answer)
