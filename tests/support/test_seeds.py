import numpy as np
import torch

import pmcmc
import torchsmc
from torchsmc import models
from torchsmc.support import seeds


def test_smoothed_draws_are_independent_of_the_simulation_that_made_the_data():
    model = models.LocalLevel().double()
    kalman = torchsmc.KalmanFilter(model, engine="fused")
    x, y = map(torch.stack, zip(*(model.simulate(3, seed=seed) for seed in range(100)), strict=True))
    draws = torch.cat([kalman.sample_paths(series, 1, seed=seed) for seed, series in enumerate(y)])
    errors = draws - kalman.smooth(y).mean.detach()
    correlations = np.corrcoef(errors.T, torch.cat([x.diff(), y - x], 1).T)[:3, 3:]
    assert np.abs(correlations).max() < 4 / np.sqrt(100)


def test_no_two_methods_share_a_key(monkeypatch):
    model = models.LocalLevel()
    y = model.simulate(4, seed=1).observations
    pf = torchsmc.BootstrapFilter(model, 8, engine="tensor")
    kalman = torchsmc.KalmanFilter(model, engine="tensor")
    finite = torchsmc.FiniteStateFilter(models.MarkovSwitching(), engine="tensor")
    posterior = pmcmc.Posterior({"tau2": torch.ones(1, 4), "sigma2": torch.ones(1, 4)}, filter=kalman, y=y)
    state = pf(y, seed=1).state
    calls = {
        "simulate": lambda: model.simulate(4, seed=5),
        "filter": lambda: pf(y, replicates=3, seed=5),
        "exact paths": lambda: kalman.sample_paths(y, 1, seed=5),
        "exact residuals": lambda: finite.pit(y, seed=5),
        "forecast": lambda: pf.forecast(state, 2, seed=5, paths=4),
        "replicate": lambda: torchsmc.replicate(model.simulate, 4, replicates=2, seed=5),
        "chains": lambda: pmcmc.PMMH(kalman).sample(y, draws=2, warmup=0, chains=1, seed=5, progress=False),
        "sir": lambda: pmcmc.SIR(kalman, 400).sample(y, draws=2, seed=5, progress=False),
        "smc2": lambda: pmcmc.SMC2(kalman, 8, ess_threshold=0)(y, seed=5),
        "posterior paths": lambda: posterior.sample_paths(2, seed=5),
        "posterior forecast": lambda: posterior.forecast(1, seed=5, paths=4, parameter_draws=2),
    }
    keys, derive = [], seeds.derive
    monkeypatch.setattr(seeds, "derive", lambda *path: keys.append(derive(*path)) or keys[-1])
    monkeypatch.setattr(
        seeds, "run_keys", lambda seed, runs: np.array([[seeds.derive(seed, run)] for run in range(runs)], "u8")
    )
    users = {}
    for name, call in calls.items():
        keys.clear()
        call()
        for key in keys:
            users.setdefault(key, set()).add(name)
    idle = {derive(0, run) for run in range(2)}  # exact filters take the seed 0, and draw nothing from it
    assert [names for key, names in users.items() if len(names) > 1 and key not in idle] == []
