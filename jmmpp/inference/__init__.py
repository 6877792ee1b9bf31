"""From a model and its batch to draws from the posterior.

The density      `dynamics` and `filtering` give `core` its terms, `quadrature*` integrates any
                 frailties out, `space` has the coordinates, and `density` puts them together.
The kernels      `gibbs` is the paper's sweep, with `imputation`, `conditionals` and `nuts*`.
                 `metropolis` and `laplace` work on the density, with `proposal` and `surrogate*`.
Warm-up          `warmup*` makes a `plan`, from what `modes*` finds.
The run          `run` and `cycle` take the draws, on the `engine` and its `placement*`.
Its diagnostics  `tables`, `convergence`, `diagnostics` and `separation`.
The maximum      `maximum*` climbs the density, with `curvature` and `integrated`, to `estimates`.
"""
