"""Write the tutorial's simulated extract, as a clinic's system might export it."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jmmpp as jm

jax.config.update("jax_enable_x64", True)
model = jm.Model(jm.progressive(2, death=True), {"score": jm.outcomes.Normal()}, frailty="visits")
params = model.params(
    initial=[0.8, 0.2],
    transition_rate=[0.2, 0.03, 0.25],
    visit_rate=[2, 5],
    visit_frailty_shape=2,
    score_mean=[20, 45],
    score_sd=[5, 8],
)
random = np.random.default_rng(0)
years = random.uniform(3, 6, 250)
rows = jm.simulate(jax.random.key(0), model, params, subjects=250, end=years).to_frame()
seen = pd.Timestamp("2024-12-31") - pd.to_timedelta((rows.end - rows.time) * 365.25, "D")
score = rows.score.round(1).where(random.random(len(rows)) > 0.1, 999)
extract = pd.DataFrame(
    {
        "Patient": rows.subject.map("{:04}".format),
        "Seen": seen.dt.strftime("%d/%m/%Y"),
        "Score": score,
    }
).drop_duplicates()
text = extract.to_csv(sep=";", decimal=",", index=False)
Path(__file__).with_name("extract.csv").write_text(f"Symptom clinic, to 31/12/2024\n\n{text}")
