"""A JSON description and some datasets as the bytes of one netCDF file, with a checksum."""

import hashlib
import io
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._version import __version__
from ..errors import InputError

FORMAT = 7
"""Raise it for any change that an older `load` would misread, and add a migration."""

_SIGNATURE = b"\x89HDF\r\n\x1a\n"


class Contents(NamedTuple):
    """What a file holds."""

    description: str
    datasets: dict[str, xr.Dataset]
    holds: str = "fit"
    """Or "records", in the file that goes beside a fit."""
    format: int = FORMAT
    stored_checksum: str | None = None

    @property
    def checksum(self) -> str:
        digest = hashlib.sha256(self.description.encode())
        for _, dataset in sorted(self.datasets.items()):
            digest.update(str(dataset.attrs.get("description")).encode())
            for name in sorted(map(str, dataset.data_vars)):
                values = dataset[name].to_numpy()
                digest.update(
                    json.dumps(values.tolist()).encode()
                    if values.dtype.kind in "OUT"
                    else np.nan_to_num(values.astype("<f8")).tobytes()
                )
        return digest.hexdigest()

    def as_bytes(self) -> memoryview:
        """HDF5 kills the process after a write that failed, so it never touches the disk itself."""
        attributes = {
            "jmmpp_format": self.format,
            "jmmpp_version": __version__,
            "jmmpp_holds": self.holds,
            "description": self.description,
            "checksum": self.checksum,
        }
        tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **self.datasets})
        content = io.BytesIO()
        tree.to_netcdf(content, engine="h5netcdf")
        return content.getbuffer()


def read(path: Path) -> Contents:
    """HDF5, xarray and JSON each fail in their own way on a damaged file."""
    content = _content(path)
    found = _checked_format(content)
    with xr.open_datatree(
        io.BytesIO(content), engine="h5netcdf", decode_times=False, decode_timedelta=False
    ) as tree:
        datasets = {name: group.to_dataset().load() for name, group in tree.children.items()}
        holds = tree.attrs.get("jmmpp_holds", "fit")
        return Contents(tree.attrs["description"], datasets, holds, found, tree.attrs["checksum"])


def holds_records(path: Path) -> bool:
    """Whether this is a file of records that was saved beside some fit."""
    import h5py

    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            return file.attrs.get("jmmpp_holds") in ("records", b"records")
    except OSError:
        return False


def _content(path: Path) -> bytes:
    """Read at one go and with no lock, since a running fit may be replacing its checkpoint."""
    with path.open("rb") as file:
        start = file.read(len(_SIGNATURE))
        return start + file.read() if start == _SIGNATURE else start


def _checked_format(content: bytes) -> int:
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
    return found
