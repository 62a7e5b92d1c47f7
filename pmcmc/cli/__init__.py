"""The command `pmcmc MODEL [FILE]`. Nothing heavy is imported until the arguments have been read."""

import argparse
import contextlib
import os
import sys
import warnings
from collections.abc import Sequence

from pmcmc.cli import samplers, series


def parser() -> argparse.ArgumentParser:
    """The command's arguments."""
    parser = argparse.ArgumentParser(
        prog="pmcmc",
        description="Sample the posterior of a state-space model, print its summary, and write the draws and a figure.",
        allow_abbrev=False,
    )
    parser.add_argument("model", metavar="MODEL", help="a built-in model such as LeverageSV or SV, or file.py:Class")
    series.add_arguments(parser)
    sampling = parser.add_argument_group("sampling")
    sampling.add_argument(
        "--sampler",
        choices=samplers.CHOICES,
        default="pmmh",
        metavar="NAME",
        help="; ".join(f"{name} ({use})" for name, use in samplers.CHOICES.items()) + ". Default: %(default)s",
    )
    sampling.add_argument("--draws", type=int, default=10000, help="kept from each chain (default: %(default)s)")
    sampling.add_argument("--warmup", type=int, default=1500, help="discarded from each chain (default: %(default)s)")
    sampling.add_argument("--chains", type=int, default=2, help="default: %(default)s")
    sampling.add_argument(
        "--particles", type=int, help="run a bootstrap filter with so many (default: choose a filter and its size)"
    )
    sampling.add_argument("--seed", type=int, help="default: a new one, which is printed")
    sampling.add_argument(
        "--checkpoint", metavar="FILE", help="save progress here; the same command resumes, and more --draws extend"
    )
    output = parser.add_argument_group("output")
    output.add_argument("--output", default="pmcmc-results", metavar="FOLDER", help="default: %(default)s")
    output.add_argument("--overwrite", action="store_true", help="replace earlier results in that folder")
    output.add_argument("--quiet", action="store_true", help="show no progress bar")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = parser().parse_args(arguments)
    from torchsmc.support.progress import Lenient

    with (
        contextlib.redirect_stdout(Lenient(sys.stdout)),
        contextlib.redirect_stderr(Lenient(sys.stderr)),
        warnings.catch_warnings(),
    ):
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        status = _status(options)
    _abandon_closed_pipes()
    return status


def _status(options: argparse.Namespace) -> int:
    try:
        from pmcmc.cli.job import run

        run(options)
    except (ValueError, OSError, MemoryError, Warning) as error:
        print(f"error: {error}", *getattr(error, "__notes__", ()), sep="\n", file=sys.stderr)
        return 2
    except KeyboardInterrupt as error:
        for note in getattr(error, "__notes__", ()):
            print(note, file=sys.stderr)
        return 130
    return 0


def _abandon_closed_pipes() -> None:
    """Python would otherwise try to flush them once more as it exits, and make that failure the exit status."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except (OSError, ValueError):
            with contextlib.suppress(OSError, ValueError), open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), stream.fileno())
