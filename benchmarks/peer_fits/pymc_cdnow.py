"""Pareto/NBD by pymc-marketing: ``python pymc_cdnow.py FILE DRAWS``. It prints its ESS.

It takes differential evolution, which is several times as quick here as that package's NUTS.
"""

import sys

import arviz
import pandas as pd
from pymc_marketing import clv

if __name__ == "__main__":
    rows = pd.read_csv(sys.argv[1], parse_dates=["date"]).query("date <= '1997-09-30'")
    customers = clv.rfm_summary(
        rows, "customer", "date", observation_period_end="1997-09-30", time_scaler=7
    )
    model = clv.ParetoNBDModel()
    options = {"draws": int(sys.argv[2]), "tune": 2500, "chains": 4, "cores": 1, "random_seed": 0}
    model.fit(data=customers, method="demz", progressbar=False, **options)
    kinds = [arviz.ess(model.idata, method=method) for method in ("bulk", "tail")]
    print(min(float(kind[name]) for kind in kinds for name in ("r", "alpha", "s", "beta")))
