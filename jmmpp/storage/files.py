"""Read and write a posterior as one netCDF file."""

import hashlib
import io
import json
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .._version import __version__
from ..batch.encoding import describe_encoding, read_encoding
from ..batch.records import reduced
from ..data.cohort import Cohort, histories_of
from ..errors import InputError, MissingFileError
from ..model.model import Model
from ..outcomes.family import Family
from ..posterior.posterior import Posterior, Specification
from ..posterior.review import Review
from ..posterior.tables import to_dataset
from . import descriptions, groups, runs
from .atomic import replacing

FORMAT = 6
"""Raise it for any change that an older `load` would misread, and keep reading the older ones."""

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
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
)


def _storable(name: str) -> str:
    """netCDF has no room for a slash in a name."""
    return name.replace("%", "%25").replace("/", "%2F") if "/" in name else name


def _checksum(description: str, datasets: dict[str, xr.Dataset]) -> str:
    digest = hashlib.sha256(description.encode())
    for _, dataset in sorted(datasets.items()):
        digest.update(str(dataset.attrs.get("description")).encode())
        for name in sorted(map(str, dataset.data_vars)):
            values = dataset[name].to_numpy()
            digest.update(
                json.dumps(values.tolist()).encode()
                if values.dtype.kind in "OUT"
                else np.nan_to_num(values.astype("<f8")).tobytes()
            )
    return digest.hexdigest()


def save(
    posterior: Posterior, path: str | os.PathLike[str], *, records: bool, resumable: bool = False
) -> None:
    """Write a fit. A `resumable` one keeps each subject's frailties even without the records."""
    spec, model = posterior.spec, posterior.model
    records = records and posterior.saved_cohort is not None
    description = json.dumps(
        {
            "model": descriptions.describe_model(model),
            "priors": {
                name: descriptions.describe_prior_table(prior_table)
                for name, prior_table in spec.prior_tables.items()
            },
            "encoding": describe_encoding(spec.encoding),
            "review": posterior.review,
            **{name: getattr(spec, name) for name in _PLAIN_FIELDS},
        }
    )
    datasets = {
        "posterior": posterior.draws.rename(
            {name: _storable(str(name)) for name in posterior.draws.variables if "/" in str(name)}
        ),
        "sample_stats": posterior.sample_stats,
        "sampler": runs.write_run(posterior.run, model, frailties=records or resumable),
    }
    if records:
        datasets["records"] = groups.write_records(
            reduced(model, histories_of(posterior.cohort), spec.encoding)
        )
    attributes = {
        "jmmpp_format": FORMAT,
        "jmmpp_version": __version__,
        "description": description,
        "checksum": _checksum(description, datasets),
    }
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **datasets})
    # HDF5 kills the process after a write that failed, so it never touches the disk itself.
    content = io.BytesIO()
    tree.to_netcdf(content, engine="h5netcdf")
    with replacing(Path(path).expanduser()) as scratch:
        scratch.write_bytes(content.getbuffer())


def load(path: str | os.PathLike[str], families: Iterable[type[Family]]) -> Posterior:
    """See `jmmpp.load`."""
    path = Path(path).expanduser()
    if not path.is_file():
        raise MissingFileError(
            f"{path} {'is a folder, not a file' if path.is_dir() else 'does not exist'}."
        )
    content = _content(path)
    try:
        _check_format(content)
        with xr.open_datatree(
            io.BytesIO(content), engine="h5netcdf", decode_times=False, decode_timedelta=False
        ) as tree:
            attributes = dict(tree.attrs)
            datasets = {name: group.to_dataset().load() for name, group in tree.children.items()}
        model = descriptions.read_model(
            json.loads(attributes["description"])["model"], list(families)
        )
        if attributes["checksum"] != _checksum(attributes["description"], datasets):
            raise ValueError("its contents do not match their checksum")
        return _assemble(model, json.loads(attributes["description"]), datasets)
    except InputError as error:
        raise InputError(f"{path} cannot be loaded. {error}") from None
    except MemoryError:
        raise
    except (
        Exception
    ) as error:  # HDF5, xarray and JSON each fail in their own way on a damaged file.
        raise InputError(f"{path} is damaged and cannot be loaded: {error}") from error


def _content(path: Path) -> bytes:
    """Read at one go and with no lock, since a running fit may be replacing its checkpoint."""
    try:
        with path.open("rb") as file:
            start = file.read(len(_SIGNATURE))
            return start + file.read() if start == _SIGNATURE else start
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from error


def _check_format(content: bytes) -> None:
    import h5py

    if not content.startswith(_SIGNATURE):
        raise InputError("It is not a jmmpp fit: it is not a netCDF-4 file.")
    with h5py.File(io.BytesIO(content), "r") as file:
        if "jmmpp_format" not in file.attrs:
            raise InputError("It is a netCDF file, but not a jmmpp fit.")
        found = int(np.ravel(file.attrs["jmmpp_format"])[0])
        if found > FORMAT:
            raise InputError(
                f"It has format {found}, from a newer jmmpp; version {__version__} reads up to "
                f"format {FORMAT}. Upgrade jmmpp."
            )

        def outside(name: str, link: Any) -> bool | None:
            item = file[name] if isinstance(link, h5py.HardLink) else None
            return (
                item is None
                or (isinstance(item, h5py.Dataset) and bool(item.external or item.is_virtual))
                or None
            )

        if file.visititems_links(outside):
            raise InputError("It refers to other files, which a jmmpp fit never does.")


def _assemble(
    model: Model, description: dict[str, Any], datasets: dict[str, xr.Dataset]
) -> Posterior:
    encoding = read_encoding(description["encoding"])
    prior_tables = {
        name: descriptions.read_prior_table(description["priors"][name])
        for name in model.parameters
    }
    spec = Specification(
        model,
        encoding,
        prior_tables,
        **{name: description[name] for name in _PLAIN_FIELDS if name in description},
    )
    draws = {name: datasets["posterior"][_storable(name)].to_numpy() for name in model.parameters}
    cohort = Cohort(groups.read_records(datasets["records"])) if "records" in datasets else None
    return Posterior(
        spec,
        runs.read_run(datasets["sampler"], model),
        cohort,
        Review.read(description.get("review")),
        to_dataset(model, encoding, draws),
    )
