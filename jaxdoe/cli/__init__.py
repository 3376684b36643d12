"""The command line. JAX is imported only inside a command, so that --help answers at once."""

import atexit
import gc
import sys
import warnings

from jaxdoe.cli import designing, fitting
from jaxdoe.cli.commands import app
from jaxdoe.errors import DesignError

__all__ = ["app", "designing", "fitting", "main"]


def main() -> None:
    # Importing and tracing make millions of objects that last. Looking for garbage among them wastes seconds.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a console may lack a name's letters
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        app(prog_name="jaxdoe")
    except DesignError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
