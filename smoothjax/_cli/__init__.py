"""The `smoothjax` command. Nothing here imports JAX or pandas until a subcommand needs it."""

import os
import sys
from collections.abc import Sequence

from .arguments import parse
from .errors import InputError, printable


def main(arguments: Sequence[str] | None = None) -> int:
    """Returns 0 for success, 1 for a result that is not ok, and 2 for bad input."""
    try:
        options = parse(arguments)
        if options.command == "demo":
            from .demo import run

            return run()
        from .._extras import require

        require("pandas", "cli")
        from .smooth import run_smooth

        return run_smooth(options)
    except (InputError, ValueError, ImportError) as error:
        print(f"smoothjax: {printable(str(error))}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        print("smoothjax: interrupted", file=sys.stderr)
        return 130
