"""Functions of a `posterior`, and the simulator that its checks need.

Subjects     `subjects`, `states`, `risk` and `forecast*`, all through the `scorer`.
The cohort   `population` and `effects`, at a `profile*`, through `rates` and `curves`.
Checks       `review` and `advice_*` after every fit; `predictive*`, `residuals`, `accuracy`.
Choice       `pointwise`, `evidence` and `compare`.
Simulation   `simulate*`.
"""
