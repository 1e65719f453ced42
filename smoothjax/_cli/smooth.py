"""The `smooth` subcommand."""

import argparse
import contextlib
import sys

from .._extras import require
from .cache import compilation_cache
from .errors import InputError, printable
from .model_choice import locate_user_errors, model_file, takes_uneven_steps
from .preparation import prepared
from .reading.series import read_series
from .writing.files import check_destinations, to_csv, write_whole

_PICTURES = (".png", ".pdf", ".svg")


def _show(activity: str) -> None:
    """On a terminal, one line that each activity writes over."""
    if sys.stderr.isatty():
        print(f"\r{activity + ' ...' * bool(activity):<40}\r", end="", file=sys.stderr, flush=True)


def run_smooth(options: argparse.Namespace) -> int:
    source = model_file(options.model)
    if options.plot is not None:
        require("matplotlib", "cli")
        if options.plot.suffix.lower() not in _PICTURES:
            raise InputError(f"--plot needs a name that ends in {', '.join(_PICTURES)}")
    if options.forecast and options.covariate:
        raise InputError(
            "--forecast would need future values of --covariate; add rows that have them, with the series left blank"
        )
    outputs = [path for path in (options.output, options.plot) if path is not None]
    check_destinations(outputs, [options.file, *filter(None, [source])])
    try:
        _show("reading")
        names = "time", "where", "missing", "encoding", "decimal", "date_order"
        settings = {name: getattr(options, name) for name in names} | {"uneven": takes_uneven_steps(options)}
        table = prepared(
            options, read_series(options.file, columns=options.column, covariates=options.covariate, **settings)
        )
        future = table.future_times(options.forecast)

        # These import JAX, for which a file that is refused need not wait.
        from .analysis import analyse
        from .writing.table import as_frame

        with compilation_cache(not options.no_cache, table.notes):
            # What the user's model prints must not end up in the table.
            with locate_user_errors(source), contextlib.redirect_stdout(sys.stderr):
                analysis = analyse(options, table, _show)
            text = to_csv(as_frame(analysis, table, future)).encode()
            contents = {} if options.output is None else {options.output: text}
            if options.plot is not None:
                _show("drawing")
                from .writing.picture import draw

                contents[options.plot] = draw(analysis, table, future, options.plot.suffix.lower()[1:])
    finally:
        _show("")
    for note in table.notes:
        print(f"note: {printable(note)}", file=sys.stderr)
    results = analysis.results
    print(*results, *filter(None, [analysis.residuals]), sep="\n", file=sys.stderr)
    write_whole(contents)
    if options.output is None:
        sys.stdout.buffer.write(text)
        sys.stdout.flush()
    if all(result.ok for result in results):
        return 0
    print("smoothjax: the result is NOT OK, for the reason above; do not rely on it", file=sys.stderr)
    return 1
