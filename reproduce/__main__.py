"""Rerun the papers' experiments, print their tables and draw their figures."""

import argparse
import importlib
import pkgutil
import sys
from pathlib import Path

import matplotlib

import reproduce
from reproduce.context import BadDataError, Context, MissingDataError
from torchsmc.errors import check_choice


def experiments():
    """Every module's experiments, by name."""
    names = [module.name for module in pkgutil.iter_modules(reproduce.__path__) if module.name != "__main__"]
    modules = [importlib.import_module(f"reproduce.{name}") for name in names]
    return {name: function for module in modules for name, function in getattr(module, "EXPERIMENTS", {}).items()}


def main(arguments=None):
    """Run the command; the exit status is 1 if a data file was unreadable, or absent for a named experiment."""
    known = experiments()
    listing = "\n".join(f"  {name:26}{(run.__doc__ or '').partition(chr(10))[0]}" for name, run in known.items())
    parser = argparse.ArgumentParser(
        "python -m reproduce",
        description=__doc__,
        epilog=f"experiments:\n{listing}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help="the experiments to run (default: all)")
    parser.add_argument("--data", type=Path, metavar="FOLDER", help="the data files that docs/papers.md lists")
    parser.add_argument("--output", type=Path, default=Path("reproduced"), metavar="FOLDER", help="default: reproduced")
    parser.add_argument("--overwrite", action="store_true", help="replace earlier results in the output folder")
    parser.add_argument("--quick", action="store_true", help="few particles and draws, to see that everything runs")
    options = parser.parse_intermixed_args(arguments)
    try:
        names = [check_choice("experiment", name, known) for name in dict.fromkeys(options.names or known)]
    except ValueError as error:
        parser.error(str(error))
    if options.data is not None and not options.data.is_dir():
        parser.error(f"--data {options.data} is not a folder.")
    if options.output.is_file():
        parser.error(f"--output {options.output} is a file. Name a folder.")
    if not options.overwrite and (earlier := [name for name in names if (options.output / name).exists()]):
        parser.error(f"{options.output / earlier[0]} holds earlier results. Pass --overwrite, or another --output.")

    matplotlib.use("Agg")
    status = 0
    for name in names:
        print(f"\n== {name} ==", flush=True)
        try:
            known[name](Context(options.data, options.output / name, options.quick))
        except (MissingDataError, BadDataError) as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)
            if options.names or isinstance(error, BadDataError):
                status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
