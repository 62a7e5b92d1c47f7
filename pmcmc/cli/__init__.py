"""The command `pmcmc MODEL [FILE]`. Nothing heavy is imported until the arguments have been read."""

import argparse
import contextlib
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from pmcmc.cli import samplers, series

METHODS = {
    "mcmc": "the posterior, by the --sampler",
    "smc2": "the posterior after each observation, and the evidence",
    "ml": "maximum likelihood",
}
_ONLY_FOR = dict.fromkeys(("sampler", "draws", "warmup", "chains", "checkpoint"), "mcmc") | {
    "parameter_particles": "smc2"
}


def parser() -> argparse.ArgumentParser:
    """The command's arguments."""
    parser = argparse.ArgumentParser(
        prog="pmcmc",
        description="Fit a state-space model, print its summary, and write the draws, the smoothed states, a forecast "
        "and checks of the residuals.",
        allow_abbrev=False,
    )
    parser.add_argument("model", metavar="MODEL", help="a built-in model such as LeverageSV or SV, or file.py:Class")
    series.add_arguments(parser)
    _add_model_arguments(parser.add_argument_group("the model", "The first three may be repeated."))
    sampling = parser.add_argument_group("fitting")
    sampling.add_argument(
        "--method",
        choices=METHODS,
        default="mcmc",
        metavar="NAME",
        help="; ".join(f"{name} ({use})" for name, use in METHODS.items()) + ". Default: %(default)s",
    )
    sampling.add_argument(
        "--sampler",
        type=_sampler,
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
    sampling.add_argument(
        "--parameter-particles", type=int, default=1000, metavar="COUNT", help="for smc2 (default: %(default)s)"
    )
    sampling.add_argument("--seed", type=int, help="default: a new one, which is printed")
    sampling.add_argument(
        "--checkpoint", metavar="FILE", help="save progress here; the same command resumes, and more --draws extend"
    )
    output = parser.add_argument_group("output")
    output.add_argument("--output", default="pmcmc-results", metavar="FOLDER", help="default: %(default)s")
    output.add_argument(
        "--forecast", type=int, metavar="STEPS", help="0 for none (default: 12, or all the rows of coming inputs)"
    )
    output.add_argument("--overwrite", action="store_true", help="replace earlier results in that folder")
    output.add_argument("--quiet", action="store_true", help="show no progress bar")
    return parser


def _add_model_arguments(group: Any) -> None:
    group.add_argument("--set", action="append", metavar="NAME=VALUE", help="an option, such as regimes=3")
    group.add_argument("--fix", action="append", metavar="NAME=VALUE", help="hold a parameter at a number or a list")
    group.add_argument(
        "--prior", action="append", metavar="NAME=LAW", help="a parameter's prior, such as 'tau2=InverseGamma(2,0.1)'"
    )
    group.add_argument(
        "--scale-priors",
        choices=("auto", "always", "never"),
        default="auto",
        help="scale a built-in model's other priors to the data (default: auto, where they do not suit them)",
    )


def _sampler(name: str) -> str:
    if name.lower() == "sir":
        raise argparse.ArgumentTypeError(
            "the epidemic model SIR goes first, as in `pmcmc SIR cases.csv`. The importance sampler pmcmc.SIR runs "
            "from Python only; --method smc2 is the nearest here."
        )
    if name.lower() in METHODS:
        raise argparse.ArgumentTypeError(f"{name} is a method. Pass --method {name.lower()}.")
    return name


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    options = _parsed(arguments)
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


def _parsed(arguments: Sequence[str] | None) -> argparse.Namespace:
    reader = parser()
    options = reader.parse_args(arguments)
    for name, method in _ONLY_FOR.items():
        if options.method != method and getattr(options, name) != reader.get_default(name):
            reader.error(f"--{name.replace('_', '-')} is for --method {method}. Leave it out.")
    return options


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
