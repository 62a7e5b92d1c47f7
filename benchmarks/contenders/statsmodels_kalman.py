"""The Kalman filter of statsmodels, on a local level model."""

import numpy as np
from statsmodels.tsa.statespace.structural import UnobservedComponents

from benchmarks import job


def kalman():
    model = UnobservedComponents(job.LEVEL, "local level", loglikelihood_burn=0)
    model.initialize_known(np.zeros(1), np.array([[10 + 0.7]]))
    return job.timed(lambda seed: model.loglike(np.array([1.5, 0.7])), 3000)


if __name__ == "__main__":
    job.main({"kalman": kalman, "kalman_graph": kalman})
