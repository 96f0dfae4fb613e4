"""AnnData files, as scanpy saves them: the cells' annotations, and a column for each gene or
marker.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd

from charsens.arrays import Array
from charsens.data.formats.arrays import from_memory
from charsens.data.table import Column, Request, Table, check_bytes, check_rows, columns_named
from charsens.errors import InputError, listed

# Of more variables than this, only the wanted ones and the first few are read.
_ALL_VARIABLES = 100
_SHOWN, _COMPONENTS = 10, 50
# UMAP and t-SNE are not among them, as they keep no distances.
_LATENT = re.compile(r"(?i)^obsm/.*(pca|scvi|latent|lsi|harmony)")
_VALUES_AT_ONCE = 2**22
_SYMBOLS = re.compile(
    r"(?i)(gene|feature|marker|hgnc|mgi)?[ _.]?(short_)?(symbol|name|gene|marker)s?"
)


def read_h5ad(path: Path, source: str, request: Request) -> Table:
    with _opened(path, source) as file:
        return _table(file, source, request)


def coordinates(path: Path, sheet: str | None) -> tuple[str, list[str]]:
    """The matrix in which a flow is best learned, and its columns: the `sheet`, or else the
    principal components or another latent space, or else the variables if they are few.
    """
    with _opened(path, str(path)) as file:
        matrices = _matrices(file)
        latent = sorted(filter(_LATENT.search, matrices), key=lambda name: name != "obsm/X_pca")
        name = _matrix_named(matrices, sheet, str(path)) if sheet or not latent else latent[0]
        names = [column.name for column in _variables_of(file, name)] if name else []
    if not names or (len(names) > _ALL_VARIABLES and not str(name).startswith("obsm/")):
        raise InputError(
            f"{path}: {name or 'X'} has {len(names):,} variables, and a flow is learned in tens. "
            "Save principal components in obsm (scanpy.pp.pca), or name columns with --observe."
        )
    return str(name), names[:_COMPONENTS] if str(name).startswith("obsm/") else names


@contextmanager
def _opened(path: Path, source: str) -> Iterator[h5py.File]:
    with path.open("rb") as stream:
        try:
            with h5py.File(stream, "r") as file:
                yield file
        except _MissingFilter as error:
            raise InputError(
                f"{source}: {error}, which is not installed. Install it with `pip install "
                'hdf5plugin`, or save the file again with compression="gzip".'
            ) from None
        except (
            OSError,
            KeyError,
            ValueError,
            TypeError,
            IndexError,
            AttributeError,
            RuntimeError,
        ) as error:
            raise InputError(
                f"{source}: not a readable AnnData file ({error}). Save it again with anndata 0.7 "
                "or later."
            ) from None


def _table(file: h5py.File, source: str, request: Request) -> Table:
    obs, matrices = _inside(file, "obs"), _matrices(file)
    chosen = _matrix_named(matrices, request.sheet, source)
    index = _inside(obs, _text(obs.attrs["_index"]))
    count = len(_inside(index, "values") if isinstance(index, h5py.Group) else index)
    check_rows(source, count)
    annotations = _column_names(obs)
    check_bytes(source, 8 * count * len(annotations), "unpacked, it is ")
    columns, values = columns_named(annotations), [_annotation(obs, name) for name in annotations]
    notes = [f"the values are those of {chosen}; sheet picks among {listed(matrices)}"]
    notes *= len(matrices) > 1
    # Components have names of their own, so any that are wanted are read beside the variables.
    for name in (name for name in matrices if name == chosen or name.startswith("obsm/")):
        own = _variables_of(file, name)
        kept = [
            index
            for index, column in enumerate(own)
            if column.answers_to(request.wanted)
            or (name == chosen and (len(own) <= _ALL_VARIABLES or index < _SHOWN))
        ]
        check_bytes(source, 8 * count * (len(columns) + len(kept)), "unpacked, it is ")
        columns += [own[index] for index in kept]
        values += _values(_inside(file, matrices[name]), count, own, kept)
        if name == chosen and len(kept) < len(own):
            notes.append(f"{len(kept)} of its {len(own):,} variables were read")
    table = from_memory(pd.DataFrame(dict(enumerate(values))), request, source)
    return replace(table, columns=columns, unit="cell", form="AnnData", notes=tuple(notes))


def _matrix_named(matrices: dict[str, str], sheet: str | int | None, source: str) -> str | None:
    wanted = str(sheet or "X")
    chosen = next((name for name in matrices if wanted in (name, name.partition("/")[2])), None)
    if chosen is None and sheet is not None:
        raise InputError(
            f"{source}: there is no layer {sheet!r}. Set sheet to one of: {listed(matrices)}."
        )
    return chosen


def _matrices(file: h5py.File) -> dict[str, str]:
    """Each table of cells × variables or components, and its place in the file."""
    inner = [f"{group}/{name}" for group in ("layers", "obsm") for name in file.get(group, ())]
    places = {"X": "X", "raw": "raw/X"} | dict(zip(inner, inner))
    return {name: place for name, place in places.items() if place in file}


def _variables_of(file: h5py.File, name: str) -> list[Column]:
    """A gene answers to its symbol too. Components count from 1, as in X_pca_1."""
    if name.startswith("obsm/"):
        matrix, stem = _inside(file, name), name.partition("/")[2]
        if _kind(matrix) == "dataframe":
            return columns_named(f"{stem}_{column}" for column in _column_names(matrix))
        shape = matrix.shape if isinstance(matrix, h5py.Dataset) else matrix.attrs.get("shape", ())
        return columns_named(f"{stem}_{n + 1}" for n in range(shape[1] if len(shape) == 2 else 0))
    var = _inside(file, "raw/var" if name == "raw" else "var")
    columns = columns_named(_annotation(var, _text(var.attrs["_index"])))
    for symbols in (own for own in _column_names(var) if _SYMBOLS.fullmatch(own)):
        aliases = ("" if pd.isna(own) else str(own) for own in _annotation(var, symbols))
        columns = [
            column if column.alias or alias == column.name else replace(column, alias=alias)
            for column, alias in zip(columns, aliases)
        ]
    return columns


def _text(attribute: Any) -> str:
    """R writes strings of a fixed length, and some as arrays of one."""
    value = np.ravel(attribute)[0]
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _kind(entry: Any) -> str:
    return _text(entry.attrs.get("encoding-type", ""))


def _column_names(frame: h5py.Group) -> list[str]:
    order = frame.attrs.get("column-order", ())
    return [] if isinstance(order, h5py.Empty) else list(map(_text, np.ravel(order)))


def _values(matrix: Any, cells: int, columns: list[Column], chosen: list[int]) -> list[Any]:
    if _kind(matrix) == "dataframe":
        return [_annotation(matrix, _column_names(matrix)[index]) for index in chosen]
    return list(_variables(matrix, cells, len(columns), chosen)) if chosen else []


def _inside(group: h5py.Group, name: str) -> Any:
    """HDF5 can point into other files, which reading a table must not open."""
    for part in name.split("/"):
        if isinstance(group.get(part, getlink=True), h5py.ExternalLink):
            raise ValueError(f"{name} is a link to another file")
        group = group[part]
    if isinstance(group, h5py.Dataset) and (group.is_virtual or group.external):
        raise ValueError(f"{name} is stored in another file")
    if isinstance(group, h5py.Dataset):
        _check_filters(group)
    return group


class _MissingFilter(Exception):
    """Names the data set and the filter."""


def _check_filters(dataset: h5py.Dataset) -> None:
    properties = dataset.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            with suppress(ImportError):
                import_module("hdf5plugin")
        if not h5py.h5z.filter_avail(code):
            shown = name.decode(errors="replace")[:40] or code
            raise _MissingFilter(f"{dataset.name} is compressed by the filter {shown}")


def _annotation(frame: h5py.Group, name: str) -> Any:
    entry = _inside(frame, name)
    if isinstance(entry, h5py.Group) and "codes" in entry:
        return pd.Categorical.from_codes(
            _annotation(entry, "codes"), _annotation(entry, "categories")
        )
    if isinstance(entry, h5py.Group):
        return np.where(_annotation(entry, "mask"), None, _annotation(entry, "values"))
    if "categories" in entry.attrs:  # as before anndata 0.8
        return pd.Categorical.from_codes(entry[()], _annotation(frame, f"__categories/{name}"))
    return entry.asstr(errors="replace")[()] if h5py.check_string_dtype(entry.dtype) else entry[()]


def _variables(matrix: Any, cells: int, variables: int, chosen: list[int]) -> Array:
    """The chosen variables × cells, read a bounded number of values at a time."""
    table = np.zeros((len(chosen), cells))
    if isinstance(matrix, h5py.Dataset):
        step = max(1, _VALUES_AT_ONCE // max(variables, 1))
        for first in range(0, cells, step):
            table[:, first : first + step] = matrix[first : first + step][:, chosen].T
        if matrix.dtype == np.int32:
            table[table == np.iinfo(np.int32).min] = np.nan  # R's missing value
        return table
    data, indices, starts = (_inside(matrix, name) for name in ("data", "indices", "indptr"))
    by_cell = {"csr_matrix": True, "csc_matrix": False}[_kind(matrix)]
    starts = starts[()]
    position = np.full(variables, -1)
    position[chosen] = range(len(chosen))
    for first in range(0, len(data), _VALUES_AT_ONCE):
        part = slice(first, min(first + _VALUES_AT_ONCE, len(data)))
        major = np.searchsorted(starts, np.arange(part.start, part.stop), side="right") - 1
        cell, variable = (major, indices[part]) if by_cell else (indices[part], major)
        kept = position[variable] >= 0
        np.add.at(table, (position[variable][kept], cell[kept]), data[part][kept])
    return table
