"""Opening an HDF5 file safely, and telling ArviZ's from emcee's."""

import math
from pathlib import Path
from typing import Any

from mcjax.errors import InputError, require
from mcjax.io import emcee, limits
from mcjax.io.draws import Draws
from mcjax.io.netcdf import read_netcdf


def read_hdf5(path: Path) -> Draws:
    """The draws in a file of emcee's backend, or in a netCDF 4 file."""
    h5py = require("h5py", extra="netcdf", purpose=f"Reading the netCDF or HDF5 file {path}")
    try:
        with h5py.File(path, "r") as file:
            links: list[tuple[str, Any]] = []
            file.visititems_links(lambda *link: links.append(link))
            for name, link in links:
                _check_link(h5py, file, name, link)
            runs = [name for name, _ in links if emcee.is_run(file[name])]
            for name, _ in links:
                if name.rpartition("/")[0] in (runs or ("", "posterior", "sample_stats")):
                    _check_size(h5py, file[name], name)
            if runs:
                return emcee.from_groups({name: file[name] for name in runs})
        return read_netcdf(path)
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError, TypeError) as error:
        raise InputError(f"the file is cut off or damaged ({str(error)[:200]}).") from None


def _check_link(h5py: Any, file: Any, name: str, link: Any) -> None:
    """Refuse what would read other files."""
    if name.count("/") >= limits.MAX_NESTING:
        raise InputError(f"its groups are nested more than {limits.MAX_NESTING} deep.")
    item = file[name] if isinstance(link, h5py.HardLink) else None
    if item is None or (isinstance(item, h5py.Dataset) and (item.external or item.is_virtual)):
        raise InputError(f"{name} is a link to data elsewhere, which is not followed.")


def _check_size(h5py: Any, item: Any, name: str) -> None:
    """Refuse what would take more memory than its shape suggests."""
    if isinstance(item, h5py.Dataset):
        count = max(item.size or 0, math.prod(item.chunks or ()))
        limits.check_size(name, count * -(-item.dtype.itemsize // 8))
