"""One process of a spread fit: ``worker.py OUT KIND DEVICES [PORT PROCESS]``.

It reads only its own subjects.
"""

import sys
import warnings

import jax
import pandas as pd


def problem(rich):
    import jmmpp as jm

    frame = jm.examples.copd(subjects=121).cohort.to_frame()
    # The even subjects, who go to the first process, never see the emergency department.
    frame = frame.assign(
        setting=frame.setting.mask((frame.setting == "ED") & (frame.subject % 2 == 0), "GP"),
        age=60 + frame.subject % 25,
    )
    model = jm.Model(jm.progressive(2, death=True), {"drugs": jm.outcomes.Poisson(by="setting")})
    if rich:
        model = model.replace(
            outcomes={"drugs": jm.outcomes.Poisson(formula="setting + age")},
            transition_covariates={"1->2": "age"},
            frailty="visits",
        )
    return model, frame


def as_observed(**options):
    """Exits, exposure, a calendar, ageing, exact and planned rows, ties and limits."""
    import jmmpp as jm

    warnings.simplefilter("ignore")
    frame = jm.examples.copd(subjects=41).cohort.to_frame().query("time < 3")
    frame = frame.assign(age=60 + frame.subject % 25, planned=frame.index % 3 == 0)
    frame["drugs"] = frame.drugs.astype(object).mask((frame.drugs < 2) & (frame.subject < 9), "<2")
    frame["state"] = frame.true_state.where(frame.subject % 5 == 0)
    frame["exact"] = frame.state.notna()
    frame["exit"] = None
    frame.loc[
        ~frame.subject.duplicated(keep="last")
        & frame.subject.duplicated()
        & (frame.subject % 4 == 0),
        "exit",
    ] = "graft"
    frame = frame[frame.subject % jax.process_count() == jax.process_index()]
    columns = {"scheduled": "planned", "exact": "exact", "state": "state", "exit": "exit"}
    calendar = pd.DataFrame({"time": [0, 1, 3, 3.2], "open": [1, 2, 0, 1]})
    columns |= {"changes": calendar, "exposure": "open", "ageing": "age"}
    cohort = jm.read_cohort(frame, subject="subject", time="time", end=3.5, **columns)
    model = jm.Model(
        jm.progressive(2, death=True, exits={"graft": "recorded"}),
        {"drugs": jm.outcomes.Poisson()},
        visit_covariates={"2": "age"},
        tied={"transition_rate": [("1->death", "2->death"), ("1->graft", "2->graft")]},
    )
    return jm.fit(
        model, cohort, draws=600, warmup=200, chains=2, progress=False, sampler="gibbs", **options
    )


def with_blocks(**options):
    """Many small groups, some of which only one process sees, and a spline in time."""
    import jmmpp as jm

    frame = jm.examples.copd(subjects=121).cohort.to_frame().query("time < 4").assign(end=4.0)
    frame = frame.assign(ward=frame.subject % 71, dose=frame.index % 17)
    model = jm.Model(
        jm.progressive(1),
        {"drugs": jm.outcomes.Normal(formula="dose + (1|ward)")},
        visit_covariates="s(elapsed(), k=4)",
    )
    return fit(model, frame[frame.subject % jax.process_count() == jax.process_index()], **options)


def fit(model, frame, **options):
    import jmmpp as jm

    warnings.simplefilter("ignore", jm.ConvergenceWarning)
    cohort = jm.read_cohort(frame, subject="subject", time="time", end="end")
    return jm.fit(model, cohort, draws=600, warmup=200, chains=2, progress=False, **options)


if __name__ == "__main__":
    out, kind, devices, *distributed = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", int(devices))
    if distributed:
        address, process = f"127.0.0.1:{distributed[0]}", int(distributed[1])
        jax.distributed.initialize(
            address,
            2,
            process,
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            initialization_timeout=120,
        )
    if kind == "observed":
        sys.exit(as_observed(devices="all").save(out))
    if kind == "blocks":
        sys.exit(with_blocks(devices="all").save(out))
    model, frame = problem(kind == "rich")
    frame = frame[frame.subject % jax.process_count() == jax.process_index()]
    fit(model, frame, devices="all", sampler="marginal" if kind == "marginal" else "gibbs").save(
        out
    )
