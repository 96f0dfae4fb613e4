"""Picks a reader for a file."""

import csv
from collections.abc import Callable
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from charsens.data.formats import compressed
from charsens.data.table import Request, Table, check_bytes, check_rows
from charsens.errors import InputError
from charsens.spec.folders import holds_parquet_parts

# A reader's module and function. Each is imported when it is first needed, and any other ending is
# text.
_READERS = {
    ".xlsx": ("workbook", "read_workbook"),
    ".xlsm": ("workbook", "read_workbook"),
    ".fcs": ("fcs", "read_fcs"),
    ".lmd": ("fcs", "read_fcs"),
    ".npy": ("arrays", "read_npy"),
    ".npz": ("arrays", "read_npz"),
    ".parquet": ("parquet", "read_parquet"),
    ".pq": ("parquet", "read_parquet"),
    ".h5ad": ("h5ad", "read_h5ad"),
}
_UNREAD = (".xls", ".ods", ".mat", ".h5", ".tar", ".tgz", ".7z", ".zst", ".rds", ".feather")
NETCDF_ENDINGS = (".nc", ".nc4", ".cdf", ".netcdf")
ENDINGS = (*_READERS, ".csv", ".tsv", ".txt", ".dat")


def read_table(path: Path, request: Request) -> Table:
    try:
        if (path.is_dir() and next(path.glob("*.parquet"), None)) or holds_parquet_parts(path):
            return _read(path, str(path), "parts.parquet", request)
        check_bytes(str(path), path.stat().st_size)
        if path.suffix.lower() in _UNREAD or not compressed.is_packed(path):
            return _read(path, str(path), compressed.bare_name(path), request)
        with compressed.unpacked(path, request.sheet) as inner:
            source = f"{path}, {inner.member}" if inner.member else str(path)
            spent = inner.member and request.sheet in (inner.member, Path(inner.member).name)
            return _read(
                inner.path, source, inner.name, replace(request, sheet=None) if spent else request
            )
    except (OSError, ValueError) as error:
        if isinstance(error, ValueError) and "\0" not in str(path):
            raise
        raise InputError(
            f"cannot read {path} ({getattr(error, 'strerror', error)}). Paths in a spec are "
            "relative to the spec; --data names another file or folder."
        ) from None
    except csv.Error as error:
        raise InputError(
            f"{path}: not a readable table ({error}). Look for an unclosed quotation mark."
        ) from None


def _read(path: Path, source: str, name: str, request: Request) -> Table:
    ending = Path(name).suffix.lower()
    if ending in NETCDF_ENDINGS:
        raise InputError(
            f"{source}: NetCDF is read only as one of [tables], and only uncompressed. Save "
            "snapshots as CSV or Parquet."
        )
    if ending in _UNREAD:
        raise InputError(
            f"{source}: {ending} files are not read. Save it as CSV, xlsx, Parquet, npz, h5ad or "
            "FCS."
        )
    if ending not in _READERS:
        with path.open("rb") as stream:
            # Older cytometers number their files, as in tube.001.
            ending = (
                ".fcs"
                if stream.read(10)
                in (b"FCS%d.%d    " % v for v in ((2, 0), (3, 0), (3, 1), (3, 2)))
                else ending
            )
    module, function = _READERS.get(ending, ("text", "read_text"))
    reader: Callable[[Path, str, Request], Table] = getattr(
        import_module(f"charsens.data.formats.{module}"), function
    )
    table = reader(path, source, request)
    check_rows(source, len(table))
    return table
