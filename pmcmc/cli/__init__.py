"""The command `pmcmc MODEL [FILE]`. Nothing heavy is imported until the arguments have been read."""

import argparse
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
        "--particles", type=int, help="default: an exact filter, or enough for the likelihood's noise"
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
    from pmcmc.cli.job import run

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: print(f"warning: {message}", file=sys.stderr)
        try:
            run(options)
        except (ValueError, OSError, MemoryError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
    return 0
