"""Sequential Bayes factors, posterior model probabilities and model averages (Lopes and Tsay 2011)."""

import math
import zlib
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchsmc.batching import cautions
from torchsmc.batching.batch import make_batch
from torchsmc.batching.containers import with_dates_as_index
from torchsmc.batching.probe import probe
from torchsmc.batching.reading import as_tensor, read_inputs
from torchsmc.comparison import averaging
from torchsmc.comparison.jacobian import transformed
from torchsmc.errors import check_choice
from torchsmc.filters.online.result import LearningResult
from torchsmc.filters.result import Summary, check_levels
from torchsmc.model import Model
from torchsmc.support import parallel, seeds
from torchsmc.support.progress import progress_bar
from torchsmc.support.trees import Tree, tree_map

if TYPE_CHECKING:
    import pandas as pd

Function = Callable[[Tree], Tree]


@dataclass(kw_only=True)
class Comparison:
    """What `compare` returns. Each dictionary is keyed by the candidates' names, and all evidence is that of `y`."""

    log_evidence: dict[str, Tensor]
    """Float64 `[*batch]`: log p(y | model)."""
    log_predictive: dict[str, Tensor] = field(repr=False)
    """Float64 `[*batch, T]`: the evidence's increments."""
    probabilities: dict[str, Tensor] = field(repr=False)
    """Float64 `[*batch, T]`: p(model | y_1..t); NaN once every model has zero likelihood."""
    prior: dict[str, float] = field(repr=False)
    results: dict[str, Any] = field(repr=False)
    """Each method's own result, on the scale of the data that it saw."""
    index: Any = field(repr=False)
    """The data's own dates, if it came from pandas."""
    _levels: list[float] = field(repr=False)
    _knots: dict[str, dict[str | None, Tree]] = field(repr=False)

    def log_bayes_factor(self, name: str, against: str) -> Tensor:
        """`[*batch, T]`: log p(y_1..t | name) - log p(y_1..t | against)."""
        first, second = (self.log_predictive[check_choice("model", each, self.results)] for each in (name, against))
        return first.cumsum(-1) - second.cumsum(-1)

    def averaged(self, function: str | None = None) -> Summary:
        """The law of the state, or of one of the `functions`, given y_1..t and averaged over the models.

        The moments are those of the mixture. Its quantiles are interpolated from a grid of each model's own.
        """
        parts = list(self.results.values())
        if function is not None:
            parts = [part.functions[check_choice("function", function, part.functions)] for part in parts]
        shapes = [tree_map(lambda leaf: str(list(leaf.shape)), part.mean) for part in parts]
        for name, shape in zip(self.results, shapes, strict=True):
            if shape != shapes[0]:
                raise ValueError(
                    f"The {function or 'state'} of {next(iter(self.results))!r} is {shapes[0]} and that of {name!r} "
                    f"is {shape}. Give compare a function of each state, as in functions={{'level': {{name: f}}}}."
                )
        weights = torch.stack(list(self.probabilities.values()))
        grid = averaging.grid_around(self._levels)
        means = _stack([part.mean for part in parts])
        variances = _stack([part.variance for part in parts])
        mean = tree_map(partial(averaging.mix, weights), means)
        variance = tree_map(lambda v, m, all_: averaging.mix(weights, v + (m - all_) ** 2), variances, means, mean)
        knots = _stack([own.get(function) for own in self._knots.values()])
        quantiles = {
            level: tree_map(partial(averaging.mixture_quantile, weights, grid=grid, level=level), knots)
            for level in self._levels
        }
        shape = tuple(next(iter(self.log_predictive.values())).shape[:-1])
        return Summary(mean=mean, variance=variance, quantiles=quantiles, index=self.index, batch_shape=shape)

    def summary(self) -> "pd.DataFrame":
        """The final evidence, log Bayes factor against the best model, and probability; a row a model and run."""
        import pandas as pd

        evidence = torch.stack(list(self.log_evidence.values()), -1)
        columns = {
            "log_evidence": evidence,
            "log_bayes_factor": evidence - evidence.amax(-1, keepdim=True),
            "probability": (evidence + evidence.new_tensor(list(self.prior.values())).log()).softmax(-1),
        }
        sizes = evidence.shape[:-1]
        names = [*(f"batch_{axis}" for axis in range(len(sizes))), "model"]
        rows = pd.MultiIndex.from_product([*map(range, sizes), list(self.results)], names=names)
        values = {name: column.flatten().numpy() for name, column in columns.items()}
        return pd.DataFrame(values, index=rows if sizes else rows.get_level_values(0))


def compare(
    candidates: Mapping[str, Any],
    y: Any,
    *,
    inputs: Any = None,
    replicates: int | None = None,
    seed: int | None = None,
    prior: Mapping[str, float] | None = None,
    transforms: Mapping[str, Callable[[Tensor], Tensor]] | None = None,
    functions: Mapping[str, Function | Mapping[str, Function]] | None = None,
    quantiles: Sequence[float] | None = None,
    progress: bool = True,
    executor: Executor | None = None,
) -> Comparison:
    """Run every candidate on the same data, and weigh them against each other after each observation.

    Args:
        candidates: methods by name. An online learner or `SMC2` integrates its model's parameters out;
            any other filter stands for its model at the present values.
        seed: each candidate's random numbers depend on this and on its name only.
        prior: every candidate's prior weight; equal by default.
        transforms: for each candidate whose model describes `f(y)` and not `y`, the torch function `f`, which
            acts on each value alone. Its Jacobian is added to the evidence.
        functions: named functions of the state to average; each is one function, or one for every candidate.
        quantiles: levels for each result and for the averages.
        executor: any `concurrent.futures` executor, to run the candidates side by side.
    """
    if not isinstance(candidates, Mapping) or not candidates or not all(isinstance(key, str) for key in candidates):
        raise TypeError("candidates must map names to methods, as in {'normal': LiuWestFilter(SV()), ...}.")
    if isinstance(y, Mapping):
        raise TypeError(
            "Evidence can be compared on the same data only, so y is one series for all the candidates. "
            "For a model of f(y), pass transforms={name: f}."
        )
    weights = _prior(prior, candidates)
    levels = check_levels(quantiles)
    seed = seeds.resolve(seed)
    transforms = {check_choice("model", name, candidates): f for name, f in (transforms or {}).items()}
    _check_candidates(candidates)
    y = with_dates_as_index(y)
    own_inputs = _inputs_for_each(candidates, inputs)
    views = {
        name: _view(name, method, y, own_inputs[name], transforms.get(name)) for name, method in candidates.items()
    }
    _check_same_reading(views)
    tasks = {
        name: partial(
            _run,
            method,
            views[name].data,
            levels,
            inputs=own_inputs[name],
            replicates=replicates,
            seed=seeds.derive(seed, zlib.crc32(name.encode())),
            functions=_functions_for(name, functions or {}, candidates),
        )
        for name, method in candidates.items()
    }
    runs = _run_all(tasks, executor, progress)
    increments = {name: run.result.log_predictive.cpu() + views[name].log_jacobian for name, run in runs.items()}
    scores = torch.stack([increments[name].cumsum(-1) for name in runs], -1)
    probabilities = (scores + scores.new_tensor(list(weights.values())).log()).softmax(-1)
    return Comparison(
        log_evidence={name: terms.sum(-1) for name, terms in increments.items()},
        log_predictive=increments,
        probabilities=dict(zip(runs, probabilities.unbind(-1), strict=True)),
        prior=weights,
        results={name: run.result for name, run in runs.items()},
        index=next(iter(runs.values())).result.index,
        _levels=levels,
        _knots={name: run.knots for name, run in runs.items()},
    )


class _View(NamedTuple):
    """The data as one candidate sees it."""

    data: Any
    observation: torch.Size
    log_jacobian: Tensor | float


class _Run(NamedTuple):
    result: Any
    knots: dict[str | None, Tree]
    """For the state (None) and each function, its quantiles on the averaging grid, along the last dimension."""


def _check_candidates(candidates: Mapping[str, Any]) -> None:
    for name, method in candidates.items():
        if not (isinstance(getattr(method, "model", None), Model) and callable(method)):
            raise TypeError(
                f"candidates[{name!r}] must be a filter, an online learner or SMC2, such as LiuWestFilter(model), "
                f"not a {type(method).__name__}."
            )


def _inputs_for_each(candidates: Mapping[str, Any], inputs: Any) -> dict[str, Any]:
    """A model without the regressors is a fair rival, so it is not shown them, unless no model reads them."""

    def reads(model: Model) -> bool:
        row = read_inputs(model, with_dates_as_index(inputs), model.dtype)[2]
        return cautions.reads_inputs(model, probe(model, row))

    if inputs is None:
        return dict.fromkeys(candidates)
    readers = [name for name, method in candidates.items() if _naming(name, partial(reads, method.model))]
    return {name: inputs if name in readers or not readers else None for name in candidates}


def _view(name: str, method: Any, y: Any, inputs: Any, transform: Callable[[Tensor], Tensor] | None) -> _View:
    is_table = hasattr(y, "columns")
    terms = None
    if transform is not None:
        values, terms = transformed(as_tensor("y", y, torch.float64, torch.device("cpu")), transform, name)
        if hasattr(y, "iloc") or is_table:
            import pandas as pd

            y = (pd.DataFrame if is_table else pd.Series)(values.numpy(), index=getattr(y, "index", None))
        else:
            y = values
    with torch.no_grad():  # also refuses bad data before any candidate has run
        event = _naming(name, lambda: make_batch(method.model, y, inputs=inputs)).layout.observation
    if terms is None:
        return _View(y, event, 0.0)
    if event:
        return _View(y, event, terms.flatten(-len(event)).sum(-1))
    return _View(y, event, terms.T.squeeze(0) if is_table else terms)


def _check_same_reading(views: Mapping[str, _View]) -> None:
    first = next(iter(views))
    for name, view in views.items():
        if view.observation != views[first].observation:
            raise ValueError(
                f"An observation has the shape {list(views[first].observation)} for {first!r} and "
                f"{list(view.observation)} for {name!r}, so they would not see the same data. "
                "Write each as a model of the whole row."
            )


def _prior(prior: Mapping[str, float] | None, candidates: Mapping[str, Any]) -> dict[str, float]:
    given = dict.fromkeys(candidates, 1.0) if prior is None else _for_each("prior", prior, candidates)
    weights = {name: float(given[name]) for name in candidates}
    if min(weights.values()) < 0 or not 0 < (total := sum(weights.values())) < math.inf:
        raise ValueError(f"prior must hold finite weights, none negative and not all zero, not {weights}.")
    return {name: weight / total for name, weight in weights.items()}


def _functions_for(name: str, functions: Mapping[str, Any], candidates: Mapping[str, Any]) -> dict[str, Function]:
    if not isinstance(functions, Mapping):
        raise TypeError("functions must map names to functions of the state, as in {'variance': torch.exp}.")
    return {
        key: given if callable(given) else _for_each(f"functions[{key!r}]", given, candidates)[name]
        for key, given in functions.items()
    }


def _for_each(what: str, given: Any, candidates: Mapping[str, Any]) -> Mapping[str, Any]:
    if not isinstance(given, Mapping) or set(given) != set(candidates):
        raise ValueError(f"{what} must be a dictionary with one entry for each of: {', '.join(candidates)}.")
    return given


@torch.no_grad()
def _run(method: Any, y: Any, levels: list[float], **options: Any) -> _Run:
    grid = averaging.grid_around(levels)
    result = method(y, quantiles=grid, **options)
    knots = {}
    for key, part in {None: result, **result.functions}.items():
        if levels:
            knots[key] = _stack([part.quantiles[level] for level in grid], -1)
        part.quantiles = {level: part.quantiles[level] for level in levels}
    if isinstance(result, LearningResult):
        result.param_quantiles = {level: result.param_quantiles[level] for level in levels}
    return _Run(result, knots)


def _run_all(tasks: Mapping[str, Callable[[], _Run]], executor: Executor | None, progress: bool) -> dict[str, _Run]:
    futures = {} if executor is None else {name: parallel.submit(executor, task) for name, task in tasks.items()}

    def run(name: str) -> _Run:
        return futures[name].result().open() if futures else tasks[name]()

    try:
        names = progress_bar(tasks, unit="model", delay=2, shown=progress)
        return {name: _naming(name, partial(run, name)) for name in names}
    finally:
        for future in futures.values():
            future.cancel()


def _naming(name: str, work: Callable[[], Any]) -> Any:
    try:
        return work()
    except Exception as error:
        error.add_note(f"This happened for the candidate {name!r}.")
        raise


def _stack(trees: Sequence[Tree], dim: int = 0) -> Tree:
    return tree_map(lambda *parts: torch.stack([part.cpu() for part in parts], dim), *trees)
