"""The `vqc` command. JAX and pandas load only once a command runs, so that help is quick."""

import functools
import gc
import io
import os
import sys
import traceback
import warnings
from collections import Counter
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand

import vqc
from vqc._core.parallel.memory import is_out_of_memory
from vqc.cli import signals
from vqc.cli.commands.analyse import analyse
from vqc.cli.commands.demo import demo
from vqc.cli.commands.desroziers import desroziers
from vqc.cli.commands.fit import fit
from vqc.cli.commands.info import info
from vqc.cli.commands.recondition import recondition
from vqc.cli.commands.run import run as run_twin
from vqc.cli.commands.table import table
from vqc.cli.commands.tune import tune
from vqc.cli.commands.winds import winds
from vqc.cli.flags import known_flags, with_flags
from vqc.cli.hardware import is_joined
from vqc.cli.timings import timed
from vqc.errors import ComputationError, InputError

__all__: list[str] = []

_TO_REDUCE = {
    "analyse": "Use a coarser --grid, narrower --bounds, fewer --samples or fewer reports",
    "tune": "Use fewer reports, with --where",
    "demo": "Use fewer --stations",
    "fit": "Use wider bins, a narrower --range, or fewer groups in --by",
    "desroziers": "Use fewer channels, with --where, or fewer groups in --by",
    "recondition": "Use a matrix of fewer channels",
    "winds": "Use fewer points, a longer --duration or fewer reports",
    "run": "Reduce observations.times, ensemble.members, the model's size or batch",
}


class _Command(TyperCommand):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        known_flags.update(name for option in self.params for name in option.opts)

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = Counter(self.make_parser(ctx).parse_args(list(args))[2])
        for option, times in given.items():
            if times > 1 and not (option.multiple or getattr(option, "is_flag", False)):
                name = max(option.opts, key=len)
                _warn(f"{name} is given {times} times, and only the last counts.")
        return super().parse_args(ctx, args)


app = typer.Typer(
    help="Differentiable variational analysis and quality control.",
    epilog="Exit status: 0 for success, 2 for bad input, 1 for a computation that failed.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (demo, analyse, table, fit, tune, desroziers, recondition, winds, run_twin, info):
    app.command(cls=_Command)(timed(command))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"vqc {vqc.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    # XLA remarks on each program that it reloads, and on some processors calls that an error.
    if os.environ.get("TF_CPP_MIN_LOG_LEVEL", "1") == "1":  # JAX sets 1, and its children inherit
        os.environ["TF_CPP_MIN_LOG_LEVEL"] = "3"
    # Only a profiler reads the stack that JAX would write beside each operation of a program.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    # Importing and tracing make many objects and little garbage. At Python's own rate, looking
    # for it takes a quarter of their time.
    gc.set_threshold(1_000_000, 50, 100)
    signals.listen()
    warnings.showwarning = lambda message, *_, **__: _warn(str(message))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        run(sys.argv[1:])
    except Exception:
        if not is_joined():
            raise
        traceback.print_exc()
        signals.leave(1)
    finally:
        gc.freeze()  # or Python would search it all again as it ends


def run(arguments: list[str]) -> None:
    try:
        app(arguments, prog_name="vqc")
    except InputError as error:
        _fail(str(error), 2)
    except ComputationError as error:
        _fail(str(error), 1)
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        remedy = _TO_REDUCE.get(next(iter(arguments), ""), "Split the file, or use fewer files")
        _fail(f"The job ran out of memory. {remedy}.", 1)


@functools.cache
def _warn(message: str) -> None:
    """Print a warning once, without the line of our source that Python would quote."""
    print(f"Warning: {message}", file=sys.stderr, flush=True)


def _fail(message: str, status: int) -> NoReturn:
    print(f"Error: {with_flags(message)}", file=sys.stderr, flush=True)
    if is_joined() and status == 1:  # an orderly exit would wait for the process that was lost
        signals.leave(status)
    sys.exit(status)
