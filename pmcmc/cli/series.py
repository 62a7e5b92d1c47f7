"""The series that the command works on."""

import argparse
import shlex
from typing import TYPE_CHECKING, Any, NamedTuple

from pmcmc.cli.values import assignments

if TYPE_CHECKING:
    import pandas as pd

    from torchsmc import Model

TRANSFORMS = {
    "none": "the values as they are",
    "log": "natural logarithms",
    "log-returns": "percent log returns, from prices",
    "simple-percent": "percent log returns, from simple returns in percent",
    "simple-fraction": "percent log returns, from simple returns as fractions",
    "percent": "the values times 100",
    "fraction": "the values divided by 100",
    "log-percent": "100 times the natural logarithms",
}
_ZEROS = {
    "missing": "treat them as missing, as in a halt",
    "drop": "leave out their rows, as for weekends that were filled forward",
    "keep": "use them as they are",
}
_TO_RETURNS = ("log-returns", "simple-percent", "simple-fraction")
_OPTIONS = ("date_column", "date_order", "decimal", "missing", "separator", "encoding", "sheet")
_DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}


class Data(NamedTuple):
    """The observations, the inputs of their steps, and those of the steps after them."""

    y: "pd.Series | pd.DataFrame"
    inputs: "pd.DataFrame | None" = None
    coming: "pd.DataFrame | None" = None

    @property
    def frame(self) -> "pd.DataFrame":
        """The observations, with a column for each series."""
        return self.y.to_frame() if self.y.ndim == 1 else self.y


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """FILE and the options for reading it."""
    parser.add_argument("file", metavar="FILE", nargs="?", help="the data (default: S&P 500 returns, 1995-2007)")
    group = parser.add_argument_group("reading FILE", "Each is worked out from the file, or asked for.")
    group.add_argument(
        "--column",
        action="append",
        metavar="NAME",
        help="or a row's label, where dates run along a row. Repeat it for a vector, or for series to fit one by one",
    )
    group.add_argument(
        "--where",
        action="append",
        metavar="COLUMN=LABEL",
        help="the rows to take from a file of several series; repeat a column for several series",
    )
    group.add_argument(
        "--input", action="append", metavar="NAME", help="a column for the model's inputs; may be repeated"
    )
    group.add_argument(
        "--transform",
        choices=TRANSFORMS,
        metavar="NAME",
        help="; ".join(f"{name}: {meaning}" for name, meaning in TRANSFORMS.items())
        + " (default: log-returns for prices given to a volatility model, fraction for percentages given to "
        "DynamicBeta, otherwise none)",
    )
    group.add_argument(
        "--zeros",
        choices=_ZEROS,
        metavar="NAME",
        help="for returns of exactly zero. "
        + "; ".join(f"{name}: {meaning}" for name, meaning in _ZEROS.items())
        + " (default: keep, unless they would ruin a volatility model)",
    )
    dates = group.add_mutually_exclusive_group()
    dates.add_argument("--date-column", metavar="NAME", help="the column that says when")
    dates.add_argument(
        "--no-dates", dest="date_column", action="store_const", const=False, help="take the rows in the file's order"
    )
    group.add_argument("--date-order", choices=_DATE_ORDERS, help="for dates like 01/02/03")
    group.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark, . or ,")
    group.add_argument("--missing", action="append", metavar="TEXT", help="a further mark of a gap; may be repeated")
    group.add_argument("--separator", metavar="CHARACTER", type=_character, help=r"between cells; \t is a tab")
    group.add_argument("--encoding", metavar="NAME", help="the code page of text that is not Unicode, such as cp1252")
    group.add_argument("--sheet", metavar="NAME", help="the worksheet of an Excel file")


def _character(text: str) -> str:
    return "\t" if text in (r"\t", "tab") else text


def load(options: argparse.Namespace, model: "type[Model]") -> Data:
    """The observations and inputs, after saying where they come from."""
    from torchsmc import data
    from torchsmc.data.problems import ReadError

    given = {name: value for name in _OPTIONS if (value := getattr(options, name)) is not None}
    if options.where:
        given["where"] = _labels(options.where)
    if options.file is None:
        if given or options.column or options.input or options.transform or options.zeros:
            raise ValueError("The options for reading FILE were given without a FILE. Name it after MODEL.")
        print("Data: the bundled S&P 500 percent log returns, 1995-2007")
        return Data(data.sp500_returns("1995", "2007"))
    column = options.column[0] if len(options.column or ()) == 1 else options.column
    try:
        values = data.read_series(options.file, column, **given)
        print(_origin(values))
        transform = options.transform or _usual_transform(values, model)
        y = _transformed(values, transform)
        inputs = _read_inputs(options, given, values) if options.input else None
    except ReadError as error:
        raise ValueError(error.spelt(_flag)) from None
    except (FileNotFoundError, IsADirectoryError):
        raise ValueError(f"There is no file {options.file}.") from None
    if y.empty:
        raise ValueError(f"{options.file} has one price only, and a return needs two.")
    meaning = TRANSFORMS[transform]
    if transform == "none" and options.transform is None and _wants_returns(model):
        meaning += ", taken to be percent returns; --transform simple-percent turns simple ones into log returns"
    print(f"Transformation: {transform} ({meaning})")
    if options.zeros is None:
        _check_zeros(y, model, transform)
    elif options.zeros != "keep":
        y = _without_zeros(y, options.zeros)
    y.attrs = values.attrs | {"transform": transform}
    return Data(y) if inputs is None else _with_inputs(y, inputs, options.forecast)


def _labels(texts: list[str]) -> dict[str, Any]:
    labels: dict[str, list[str]] = {}
    for name, label in assignments("--where", texts, "ticker=IBM"):
        labels.setdefault(name, []).append(label)
    return {name: each if len(each) > 1 else each[0] for name, each in labels.items()}


def _read_inputs(options: argparse.Namespace, given: dict[str, Any], values: "pd.Series | pd.DataFrame") -> Any:
    from torchsmc.data import read_series

    if any(isinstance(labels, list) for labels in given.get("where", {}).values()):
        raise ValueError("With --input, each --where takes one label, since each series has inputs of its own.")
    inputs = read_series(options.file, options.input, **given)
    if both := [name for name in inputs if name in Data(values).frame]:
        raise ValueError(f"Column {both[0]!r} is both observed and an input. Name the observations with --column.")
    return inputs


def _with_inputs(y: "pd.Series | pd.DataFrame", inputs: "pd.DataFrame", steps: int | None) -> Data:
    """The rows after the last observation that have inputs are those to forecast."""
    import numpy as np

    from torchsmc.support.indexes import label

    y = y.loc[: y.last_valid_index()]
    past = inputs.reindex(y.index)
    for row, place in np.argwhere(past.isna().to_numpy())[:1]:
        raise ValueError(
            f"The input {past.columns[place]!r} has no value at {label(past.index[row])}. Inputs cannot have gaps: "
            "fill it in, or delete that row."
        )
    later = inputs[inputs.index > y.index[-1]]
    coming = later[later.notna().all(axis=1).cummin()]
    if steps is not None and steps > len(coming):
        raise ValueError(
            f"--forecast {steps} needs the inputs of as many rows after the last observation, and there are "
            f"{len(coming)}. Add rows that have the inputs and no observation."
        )
    print(f"Inputs: {', '.join(map(repr, inputs.columns))} as they are, with {len(coming):,} coming rows")
    return Data(y, past, coming)


def _check_zeros(y: "pd.Series | pd.DataFrame", model: "type[Model]", transform: str) -> None:
    """Stop where zero returns would ruin a volatility model, and warn where they may harm it or an unknown model."""
    from torchsmc import LinearGaussianModel
    from torchsmc.data import zeros
    from torchsmc.data.problems import quoted
    from torchsmc.errors import warn
    from torchsmc.support.indexes import label

    if not _wants_returns(model) and (transform not in _TO_RETURNS or issubclass(model, LinearGaussianModel)):
        return
    frame = Data(y).frame
    if (found := zeros.excess((frame == 0).to_numpy().T, frame.isna().to_numpy().T)) is None:
        return
    problem = found.said(f"of column {quoted(frame.columns[found.series])}", label(frame.index[found.start]))
    fixes = ", or ".join(f"--zeros {name} to {meaning.partition(',')[0]}" for name, meaning in _ZEROS.items())
    if found.ruinous and _wants_returns(model):
        raise ValueError(f"{problem} Pass {fixes}.")
    warn(f"{problem} Pass {fixes}.")


def _without_zeros(y: "pd.Series | pd.DataFrame", how: str) -> "pd.Series | pd.DataFrame":
    from torchsmc.data import zeros

    rest = zeros.treated(y, how)
    if rest.isna().to_numpy().all():
        raise ValueError("Every value is zero, so none is left to model.")
    print(f"Zeros: {(y == 0).to_numpy().sum():,} {'left out' if how == 'drop' else 'treated as missing'}")
    return rest


def _flag(option: str, value: Any) -> str:
    if value is False:
        return "--no-dates"
    if isinstance(value, dict):
        return " ".join(_flag(option, f"{name}={label}") for name, label in value.items())
    text = "NAME" if value is ... else shlex.quote(value) if value.isprintable() else repr(value)
    if value is ... and option in ("decimal", "separator"):
        text = "CHARACTER"
    if value is ... and option == "where":
        text = "COLUMN=LABEL"
    return f"--{option.replace('_', '-')}{'=' if text.startswith('-') else ' '}{text}"


def _origin(values: "pd.Series | pd.DataFrame") -> str:
    from torchsmc.support.indexes import label

    used = values.attrs
    gaps = int(values.isna().to_numpy().sum())
    sheet = f", sheet {used['sheet']!r}" if used.get("sheet") else ""
    when = "none, so the rows keep their order"
    if used["date_column"]:
        written = f"{_DATE_ORDERS[used['date_order']]}, " if used["date_order"] else ""
        source = f"line {used['date_line']}" if "date_line" in used else f"column {used['date_column']!r}"
        when = f"{label(values.index[0])} to {label(values.index[-1])}, from {source}"
        when += f" (in the file: {written}{used['row_order']})"
    chosen = "".join(f", where {name} is {labels!r}" for name, labels in used.get("where", {}).items())
    return (
        f"Data: {'row' if 'date_line' in used else 'column'} {used['column']!r} of {used['file']}{sheet}{chosen}, "
        f"lines {used['lines'][0]} to {used['lines'][1]} "
        f"({values.size - gaps:,} values, {gaps:,} missing, decimal mark {used['decimal']!r})\nDates: {when}"
    )


def _wants_returns(model: "type[Model]") -> bool:
    return callable(getattr(model, "volatility", None))


def _usual_transform(values: "pd.Series | pd.DataFrame", model: "type[Model]") -> str:
    """A volatility model wants percent returns, and one of rates fractions. Any other takes the values as they are."""
    from torchsmc.data.problems import ReadError
    from torchsmc.models import DynamicBeta

    if issubclass(model, DynamicBeta) and 1 < Data(values).frame.median().min() <= Data(values).frame.max().max() < 100:
        return "fraction"
    if not _wants_returns(model):
        return "none"
    found = {_to_returns(column.dropna()) for _, column in Data(values).frame.items()}
    if len(found) > 1:
        raise ReadError("Some of the columns look like prices, and some like returns.", "transform")
    return found.pop()


def _to_returns(values: "pd.Series") -> str:
    from torchsmc.data import words
    from torchsmc.data.problems import ReadError, quoted

    name = quoted(values.name)
    positive = (values > 0).mean()
    # For independent returns the steps are 1.4 times as spread out as the values; for prices, far less.
    wanders = len(values) > 5 and values.diff().std() < 0.8 * values.std()
    if positive > 0.9 and (wanders or words.plain(values.name) in words.ADJUSTED | words.CLOSE | words.PRICE):
        return "log-returns"
    if wanders or not 0.1 < (values < 0).mean() < 0.9:
        raise ReadError(f"Column {name} may hold prices or returns.", "transform", ("log-returns", "none"))
    if values.std() < 0.15:
        raise ReadError(
            f"The returns in column {name} have a standard deviation of {values.std():.2g}, so they may be fractions, "
            "and a volatility model expects percent.",
            "transform",
            ("percent", "simple-fraction", "none"),
        )
    return "none"


def _transformed(values: "pd.Series | pd.DataFrame", transform: str) -> "pd.Series | pd.DataFrame":
    import numpy as np

    from torchsmc.data import log_returns
    from torchsmc.support.indexes import label

    if transform in ("none", "percent"):
        return values if transform == "none" else 100 * values
    if transform == "fraction":
        return values / 100
    if transform in _TO_RETURNS:
        return log_returns(values, given="prices" if transform == "log-returns" else transform)
    for place in np.argwhere(values.to_numpy() <= 0)[:1]:
        when = label(values.index[place[0]])
        value = values.to_numpy()[*place]
        raise ValueError(f"The value at {when} is {value}, which has no logarithm. Correct or drop it.")
    return np.log(values) * (1 if transform == "log" else 100)
