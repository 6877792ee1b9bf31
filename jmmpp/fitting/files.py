"""Read and write a fit: one file that can be passed on, and one beside it with the records."""

import contextlib
import json
import os
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ..analysis.posterior import Posterior
from ..analysis.privacy import Veil
from ..analysis.review import Review
from ..atomic import replacing
from ..batch.encoding import describe_encoding, read_encoding
from ..batch.records import reduced
from ..data.cohort import Cohort, histories_of
from ..errors import InputError, MissingFileError, choose, warn
from ..inference.specification import Specification
from ..inference.tables import to_dataset
from ..model.model import Model
from ..outcomes.family import Family
from . import files_container, files_descriptions, files_groups, files_migrations, files_runs
from .files_container import Contents

_PLAIN_FIELDS = (
    "fingerprint",
    "centres",
    "unit",
    "subjects",
    "longest_window",
    "states_known",
    "arguments",
    "death_is_an_exit",
    "densities",
    "withheld",
    "outdated",
)
_BESIDE = "records_checksum"
"""In a fit's description: that of the file of records that was saved beside it."""


def records_beside(path: Path) -> Path:
    """Where the records of a fit at `path` go."""
    return path.with_name(f"{path.stem}.records{path.suffix}")


def _storable(name: str) -> str:
    """netCDF has no room for a slash in a name."""
    return name.replace("%", "%25").replace("/", "%2F") if "/" in name else name


def _contents(posterior: Posterior, frailties: bool, **more: str) -> Contents:
    spec, model = posterior.spec, posterior.model
    description = {
        "model": files_descriptions.describe_model(model),
        "priors": {
            name: files_descriptions.describe_prior_table(prior_table)
            for name, prior_table in spec.prior_tables.items()
        },
        "encoding": describe_encoding(spec.encoding),
        "review": posterior.review,
        **{name: getattr(spec, name) for name in _PLAIN_FIELDS},
    }
    datasets = {
        "posterior": posterior.draws.rename(
            {name: _storable(str(name)) for name in posterior.draws.variables if "/" in str(name)}
        ),
        "sample_stats": posterior.sample_stats,
        "sampler": files_runs.write_run(posterior.run, model, frailties),
    }
    if posterior.saved_cohort is not None:
        datasets["records"] = files_groups.write_records(
            reduced(model, histories_of(posterior.cohort), spec.encoding)
        )
    return Contents(json.dumps(description | more), datasets)


def save(posterior: Posterior, path: str | os.PathLike[str], records: bool | None) -> None:
    """See `Fit.save`."""
    choose("records", records, (None, True, False))
    path = Path(path).expanduser()
    if records:
        return _write(path, _contents(posterior, frailties=True))
    shared = Veil.of(posterior.spec, posterior.saved_cohort).over(posterior)
    is_renamed = shared.spec.withheld != posterior.spec.withheld
    if records is not None or (posterior.saved_cohort is None and not is_renamed):
        return _write(path, _contents(shared, frailties=False))
    whole = _contents(posterior, frailties=True)
    private = {"records", *["sampler"] * bool(posterior.model.frailty)}
    private |= {"posterior", "sampler"} if is_renamed else set()
    rest = {name: x for name, x in whole.datasets.items() if name in private}
    beside = Contents(whole.description, rest, "records")
    return _write(path, _contents(shared, frailties=False, **{_BESIDE: beside.checksum}), beside)


def save_checkpoint(posterior: Posterior, path: Path) -> None:
    """One file, which keeps each subject's frailties so that the run can go on."""
    _write(path, _contents(posterior, frailties=True))


def check_room_for_records(path: Path) -> None:
    """Refuse to put a fit's records in the place of some other file."""
    if (beside := records_beside(path)).exists() and not files_container.holds_records(beside):
        raise InputError(
            f"The records would replace {beside}, which is not a file of a fit's records. Move it, "
            "or save the fit under another name."
        )


def _write(path: Path, fit: Contents, records: Contents | None = None) -> None:
    """Neither is replaced until both are written. The records of a replaced fit go with it."""
    with contextlib.ExitStack() as written:
        if records is not None:
            check_room_for_records(path)
            scratch = written.enter_context(replacing(records_beside(path), private=True))
            scratch.write_bytes(records.as_bytes())
        written.enter_context(replacing(path)).write_bytes(fit.as_bytes())
    if records is None and files_container.holds_records(records_beside(path)):
        records_beside(path).unlink()


@contextlib.contextmanager
def _loading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path} cannot be loaded. {error}") from None
    except PermissionError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error
    except MemoryError:
        raise
    except Exception as error:  # Each library fails in its own way on a damaged file.
        raise InputError(f"{path} is damaged and cannot be loaded: {error}") from error


def load(path: str | os.PathLike[str], families: Iterable[type[Family]]) -> Posterior:
    """See `jmmpp.load`."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise MissingFileError(
            f"{path} {'is a folder, not a file' if path.is_dir() else 'does not exist'}."
        )
    with _loading(path):
        fit = files_container.read(path)
        if fit.holds != "fit":
            raise InputError("It holds the records of a fit. Open the fit's own file beside it.")
        description = json.loads(fit.description)
        model = files_descriptions.read_model(description["model"], list(families))
        if fit.stored_checksum != fit.checksum:
            raise ValueError("its contents do not match their checksum")
        datasets = fit.datasets
        if records := _records_of(path, description.get(_BESIDE)):
            description, datasets = json.loads(records.description), datasets | records.datasets
        description = files_migrations.upgraded(description, fit.format)
        posterior = _assemble(model, description, datasets)
        return files_migrations.completed(posterior, description, fit.format)


def _records_of(path: Path, checksum: str | None) -> Contents | None:
    """Those beside a fit, if they are there and are its own."""
    if checksum is None or not (beside := records_beside(path)).exists():
        return None
    try:
        with _loading(beside):
            records = files_container.read(beside)
            if records.checksum != checksum:
                raise InputError("It was saved with another fit, or has been changed since.")
    except InputError as error:
        warn(f"{error} The fit was opened without its records.")
        return None
    return records


def _assemble(model: Model, description: dict[str, Any], datasets: dict[str, Any]) -> Posterior:
    encoding = read_encoding(description["encoding"])
    prior_tables = {
        name: files_descriptions.read_prior_table(description["priors"][name])
        for name in model.parameters
    }
    spec = Specification(
        model,
        encoding,
        prior_tables,
        **{name: description[name] for name in _PLAIN_FIELDS if name in description},
    )
    draws = {name: datasets["posterior"][_storable(name)].to_numpy() for name in model.parameters}
    cohort = (
        Cohort(files_groups.read_records(datasets["records"])) if "records" in datasets else None
    )
    return Posterior(
        spec,
        files_runs.read_run(datasets["sampler"], model),
        cohort,
        Review.read(description.get("review")),
        to_dataset(model, encoding, draws),
    )
