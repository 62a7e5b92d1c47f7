"""`Posterior`: the draws that a sampler returns."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import torch
from torch import Tensor

from pmcmc import diagnostics
from torchsmc.errors import check_choice
from torchsmc.space import ParameterSpace, entry_labels

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Posterior(Mapping[str, Tensor]):
    """Draws by name: `posterior["phi"]` is float64 `[chains, draws, *shape]`, on the natural scale.

    `stats` holds what the sampler recorded beside each draw, such as `log_likelihood` and `accepted`.
    """

    def __init__(self, draws: Mapping[str, Tensor], stats: Mapping[str, Tensor] | None = None) -> None:
        self._draws, self.stats = dict(draws), dict(stats or {})

    @classmethod
    def from_flat(cls, space: ParameterSpace, values: np.ndarray, stats: Mapping[str, np.ndarray]) -> Self:
        """From natural-scale `values` `[chains, draws, entries]`, laid out as by `space.flatten`."""
        return cls(space.unflatten(torch.from_numpy(values)), {name: torch.from_numpy(s) for name, s in stats.items()})

    def __getitem__(self, name: str) -> Tensor:
        try:
            return self._draws[check_choice("parameter", name, self._draws)]
        except ValueError as error:
            raise KeyError(str(error)) from None

    def __iter__(self) -> Iterator[str]:
        return iter(self._draws)

    def __len__(self) -> int:
        return len(self._draws)

    def __repr__(self) -> str:
        chains, draws = next(iter(self.values())).shape[:2]
        return f"Posterior({', '.join(self)}; {chains} chains of {draws} draws)"

    def mean(self) -> dict[str, Tensor]:
        """The posterior means, ready to pass as `params=`."""
        return {name: draws.mean((0, 1)) for name, draws in self.items()}

    def columns(self) -> tuple[list[str], np.ndarray]:
        """A label for each scalar entry, and their draws `[chains, draws, entries]`."""
        labels = [label for name, draws in self.items() for label in entry_labels(name, draws.shape[2:])]
        return labels, np.concatenate([draws.reshape(*draws.shape[:2], -1).numpy() for draws in self.values()], -1)

    def summary(self) -> "pd.DataFrame":
        """A row for each entry: mean, sd, quantiles, Monte Carlo error of the mean, bulk ESS, draws per ESS, R-hat."""
        import pandas as pd

        labels, draws = self.columns()
        pooled, ess = draws.reshape(-1, len(labels)), diagnostics.measure("ess", draws, method="bulk")
        table = {"mean": pooled.mean(0), "sd": pooled.std(0, ddof=min(1, len(pooled) - 1))}
        table |= {f"{level:g}%": np.percentile(pooled, level, axis=0) for level in (2.5, 50, 97.5)}
        table |= {"mcse": diagnostics.measure("mcse", draws, method="mean"), "ess": ess}
        table |= {"inefficiency": len(pooled) / ess, "r_hat": diagnostics.measure("rhat", draws)}
        return pd.DataFrame(table, index=labels)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each draw, indexed by chain and draw."""
        import pandas as pd

        labels, draws = self.columns()
        index = pd.MultiIndex.from_product(map(range, draws.shape[:2]), names=["chain", "draw"])
        return pd.DataFrame(draws.reshape(-1, len(labels)), index=index, columns=labels)

    def to_arviz(self) -> Any:
        """ArviZ's own container: an `InferenceData` before ArviZ 1.0, and a `DataTree` from then on."""
        arviz = diagnostics.arviz()
        # ArviZ reserves the name log_likelihood for pointwise terms.
        stats = {name.replace("log_likelihood", "log_marginal_likelihood"): s.numpy() for name, s in self.stats.items()}
        groups = {"posterior": {name: draws.numpy() for name, draws in self.items()}}
        groups |= {"sample_stats": stats} if stats else {}
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    def plot_trace(self, figure: Any = None) -> "Figure":
        """Each entry's chains beside its marginal histogram, in a new figure or in a given figure or subfigure."""
        import matplotlib.pyplot as plt

        labels, draws = self.columns()
        figure = figure or plt.figure(figsize=(10, 0.6 + 1.4 * len(labels)), layout="constrained")
        rows = figure.subplots(len(labels), 2, width_ratios=(3, 1), squeeze=False)
        for (trace, marginal), label, column in zip(rows, labels, np.moveaxis(draws, -1, 0), strict=True):
            edges = np.histogram_bin_edges(column, 40)
            for chain, path in enumerate(column):
                trace.plot(path, linewidth=0.4, alpha=0.8)
                marginal.hist(path, edges, density=True, histtype="step", label=f"chain {chain}")
            trace.set(ylabel=label, xlim=(0, max(column.shape[1] - 1, 1)))
            marginal.set(xlabel=label, ylabel="density", yticks=[])
        rows[-1, 0].set_xlabel("draw")
        rows[0, 1].legend(fontsize="x-small", frameon=False)
        return figure
