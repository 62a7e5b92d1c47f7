"""What the command prints and writes."""

import contextlib
import io
import math
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd

from pmcmc.cli import checks, figures
from pmcmc.cli.answer import Answer, UnavailableError
from pmcmc.results import rescue
from torchsmc.errors import warn
from torchsmc.support import storage

_MOST_DECIMALS = 6  # beyond which a number that is not far above its sd reads better with an exponent
POSTERIOR = "posterior.pt"
_CONTENTS: dict[str, Callable[[Any], bytes]] = {
    "draws.csv": lambda answer: _csv(answer.posterior.to_frame()),
    "summary.csv": lambda answer: _csv(answer.summary.rename_axis("parameter")),
    "states.csv": lambda answer: _csv(_beside_data(answer, answer.filtered)),
    "smoothed.csv": lambda answer: _csv(_beside_data(answer, answer.smoothed)),
    "forecast.csv": lambda answer: _csv(_flat(answer.forecast)),
    "residuals.csv": lambda answer: _csv(_timed(answer.residuals)),
    "checks.csv": lambda answer: _csv(checks.table(answer.residuals)),
    "posterior.png": lambda answer: figures.png(figures.overview, answer),
    "states.png": lambda answer: figures.png(figures.overview, answer),
    "forecast.png": lambda answer: figures.png(figures.forecast, answer),
    "residuals.png": lambda answer: figures.png(figures.residuals, answer),
}
FILES = (POSTERIOR, *_CONTENTS)


def table(summary: pd.DataFrame) -> str:
    """The summary as text, with each row to the third digit of its standard deviation or error."""
    places = {"ess": 0, "inefficiency": 1, "r_hat": 3}

    def cells(row: pd.Series) -> pd.Series:
        spread = row["sd" if "sd" in row else "standard_error"]
        decimals = max(2 - math.floor(math.log10(spread)), 0) if 0 < spread < math.inf else 4
        style = f".{decimals}f"
        if decimals > _MOST_DECIMALS and abs(row.iloc[0]) < 100 * spread:
            style = ".2e"
        return pd.Series(
            {name: f"{x:.{places[name]}f}" if name in places else f"{x:{style}}" for name, x in row.items()}
        )

    return str(summary.apply(cells, axis=1).to_string())


def residual_table(answer: Answer) -> str:
    """The checks of the residuals as text."""
    found = checks.table(answer.residuals).rename(index=figures.printable).rename_axis(None)
    heading = "One-step residuals (mean 0, sd 1 and no small p-value if the model fits):"
    return f"{heading}\n{found.to_string(float_format='{:.3f}'.format)}"


def prepare(folder: Path, overwrite: bool) -> None:
    """Fail now, and not after the sampling, if the results could not be written."""
    if not overwrite and (found := earlier(folder)):
        raise ValueError(f"{folder} already holds {', '.join(found)}. Pass --overwrite, or another --output.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(f"Cannot write to the folder {folder} ({error.strerror}). Pass another --output.") from None
    if blocked := [name for name in FILES if (folder / name).is_dir()]:
        raise ValueError(f"{folder / blocked[0]} is a folder. Move it, or pass another --output.")


def earlier(folder: Path) -> list[str]:
    """The results that the folder holds."""
    return [name for name in FILES if os.path.lexists(folder / name)]


def write(folder: Path, answer: Answer, overwrite: bool) -> tuple[Path, list[str]]:
    """Write each file whole or not at all, and return the folder that holds them and their names.

    The costly posterior comes first, before anything is worked out from it. A file that fails does not hold up the
    others, and is an `OSError` at the end. Of one that the model cannot give, it says why.
    """
    taken = folder
    posterior = answer.posterior
    with contextlib.nullcontext() if posterior is None else rescue.guarding(posterior):
        folder.mkdir(parents=True, exist_ok=True)
        if not overwrite and earlier(folder):
            folder = Path(tempfile.mkdtemp(prefix="run-", dir=folder))
        if posterior is not None:
            posterior.save(folder / POSTERIOR)

    for name in FILES if posterior is None else _CONTENTS:  # they describe another run
        with contextlib.suppress(OSError):
            (folder / name).unlink()
    unwanted = ["draws.csv", "posterior.png"] if posterior is None else ["states.png"]
    if answer.steps == 0:
        unwanted += ["forecast.csv", "forecast.png"]
    if failures := _write_each(folder, answer, [name for name in _CONTENTS if name not in unwanted]):
        safe = "The rest is written" if posterior is None else f"The draws are safe in {folder / POSTERIOR}"
        raise OSError(f"{safe}, but these are missing: {'; '.join(failures)}.")
    if folder != taken:
        warn(f"Another run has written to {taken} meanwhile, so these results go to {folder}.")
    return folder, earlier(folder)


def gather(folder: Path, parts: dict[str, Path], overwrite: bool) -> list[str]:
    """Join the summaries and the states in the folders of series that were fitted one by one. It returns the names."""
    if earlier(folder) and not overwrite:
        warn(f"Another run has written to {folder} meanwhile, so the series' tables are not joined there.")
        return []
    for name in earlier(folder):
        (folder / name).unlink()
    for name in ("summary.csv", "states.csv", "smoothed.csv"):
        files = {series: part / name for series, part in parts.items()}
        if not all(file.exists() for file in files.values()):
            continue
        tables = {
            series: pd.read_csv(file, dtype=str, keep_default_na=False, index_col=0) for series, file in files.items()
        }
        if name == "summary.csv":
            joined = pd.concat(tables, names=["series"])
        else:  # each begins with the observations, under the series' own name
            renamed = (
                each.set_axis([series, *(f"{series} {x}" for x in each.columns[1:])], axis=1)
                for series, each in tables.items()
            )
            joined = pd.concat(renamed, axis=1)
        storage.write(folder / name, _csv(joined))
    return earlier(folder)


def _write_each(folder: Path, answer: Answer, names: list[str]) -> list[str]:
    """Those that failed, each with its error."""
    failures = []
    reasons: dict[str, list[str]] = {}
    for name in names:
        try:
            storage.write(folder / name, _CONTENTS[name](answer))
        except UnavailableError as error:
            reasons.setdefault(str(error), []).append(name)
        except Exception as error:
            failures.append(f"{name} ({type(error).__name__}: {error})")
    for reason, lacking in reasons.items():
        print(f"Left out: {', '.join(lacking)}. {reason}")
    return failures


def _beside_data(answer: Answer, states: pd.DataFrame) -> pd.DataFrame:
    return _timed(pd.concat([answer.data.frame, _flat(states)], axis=1))


def _flat(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.set_axis([" ".join(pair) for pair in frame.columns], axis=1)


def _timed(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.rename_axis(frame.index.name or "time")


def _csv(frame: pd.DataFrame) -> bytes:
    file = io.BytesIO()
    frame.rename(columns=_inert, index=_inert if frame.index.dtype.kind == "O" else None).to_csv(file)
    return file.getvalue()


def _inert(label: Any) -> Any:
    """A spreadsheet would run text that begins like a formula, also after the separator of another locale."""
    if not isinstance(label, str):
        return label
    parts = figures.printable(label).split(";")
    return ";".join(f"'{part}" if part.lstrip(' "').startswith(("=", "+", "-", "@")) else part for part in parts)
