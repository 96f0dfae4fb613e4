"""Tells a folder that is one table from a folder of data files."""

import glob
import os
import re
from pathlib import Path

_PART = re.compile(r"(part|chunk|data)[-._]?\d.*\.(parquet|pq)|[^=]+=[^=]*")


def holds_parquet_parts(path: Path) -> bool:
    """As Spark, Dask and Arrow write a large table."""
    if not path.is_dir():
        return False
    entries = [own for own in path.iterdir() if not own.name.startswith((".", "_"))]
    if path.suffix.lower() in (".parquet", ".pq"):
        return bool(entries)
    named = all(_PART.fullmatch(own.name) and own.is_dir() == ("=" in own.name) for own in entries)
    return named and next(path.rglob("*.p*q*"), None) is not None


def is_folder_of_files(path: str | Path) -> bool:
    return Path(path).is_dir() and not holds_parquet_parts(Path(path))


def matching(pattern: str | Path) -> list[Path]:
    """The file of this name, or else those that it matches with * and ?."""
    if os.path.exists(pattern):
        return [Path(pattern)]
    found = glob.glob(str(pattern).replace("[", "[[]")) if "\0" not in str(pattern) else []
    return sorted(map(Path, found))
