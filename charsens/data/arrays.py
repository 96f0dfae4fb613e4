"""NumPy files, and tables handed over in memory."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from charsens.data.table import Request, Table, check_rows
from charsens.errors import InputError


def read_npy(path: Path, request: Request) -> Table:
    try:
        array = np.lib.format.open_memmap(path, mode="r")
    except (ValueError, EOFError, SyntaxError) as error:
        raise InputError(f"{path}: not a readable array of numbers ({error}). Save it again with numpy.save.") from None
    return from_memory(array, request, str(path))


def from_memory(data: Any, request: Request, source: str = "the data") -> Table:
    """From a data frame, a mapping of columns, a structured array, or a plain array with `columns` listed."""
    try:
        if isinstance(data, Mapping) or hasattr(data, "columns"):
            cells = data.copy(deep=False) if isinstance(data, pd.DataFrame) else pd.DataFrame(_columns(data))
        else:
            cells = _from_array(np.asarray(data), request, source)
    except (ValueError, TypeError) as error:
        raise InputError(f"{source}: not a table ({error}). Give columns of equal length.") from None
    check_rows(source, len(cells))
    header = [str(name) for name in cells.columns]
    cells = cells.set_axis(range(len(header)), axis=1).reset_index(drop=True)
    return Table(source, header, cells, decimal=request.decimal or ".")


def _columns(data: Any) -> dict[Any, Any]:
    return {name: np.asarray(data[name]) for name in getattr(data, "columns", data)}


def _from_array(array: np.ndarray, request: Request, source: str) -> pd.DataFrame:
    check_rows(source, len(array))
    if array.dtype.names:
        return pd.DataFrame({name: _native(array[name]) for name in array.dtype.names})
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or array.shape[1] != len(request.names or ()):
        raise InputError(
            f"{source}: an array of shape {array.shape} has no column names. It needs a row for each "
            'individual, and one name for each column in the spec, such as columns = ["time", "x"].'
        )
    return pd.DataFrame(_native(array), columns=list(request.names or ()))


def _native(array: np.ndarray) -> np.ndarray:
    return np.array(array, dtype=array.dtype.newbyteorder("="))
