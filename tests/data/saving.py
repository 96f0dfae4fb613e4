"""Writes data as instruments and other programs do, and reads them back through a spec."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from scipy import sparse

from charsens.objective.reading import build_problem
from tests.helpers import spec_from

MODEL = """
model.equations = { x = "-k*x", y = "k*x" }
parameters.k = { start = 0.3, min = 0 }
initial = { x = "lognormal(6, 0.3)", y = "1" }
"""


def dataset(content=None, **data):
    return build_problem(
        spec_from(MODEL, {f"data.{key}": value for key, value in data.items()}), content
    ).data


def from_text(text, name="rows.csv", **data):
    Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return dataset(file=name, **data)


def listing(data):
    """Each time's values of the first observable."""
    return {
        time: snapshot.values[0].tolist()
        for time, snapshot in zip(data.times.tolist(), data.snapshots)
    }


def warned(data):
    return [str(warning.code) for warning in data.report.warnings]


def fcs(body, events, channels, version="3.1", start=2048, header=None, **keywords):
    """One data set around these bytes.

    `channels` maps names to bits, and `_P1V=5` sets $P1V, or removes it if None.
    """
    text = {
        "$MODE": "L",
        "$DATATYPE": "I",
        "$BYTEORD": "1,2,3,4",
        "$PAR": len(channels),
        "$TOT": events,
    }
    text |= {"$NEXTDATA": 0, "$BEGINDATA": start, "$ENDDATA": start + len(body) - 1}
    for n, (name, bits) in enumerate(channels.items(), 1):
        text |= {f"$P{n}N": name, f"$P{n}B": bits, f"$P{n}E": "0,0", f"$P{n}R": 2 ** min(bits, 32)}
    text |= {key.replace("_", "$"): value for key, value in keywords.items()}
    pairs = (
        f"{key}/{str(value).replace('/', '//')}/"
        for key, value in text.items()
        if value is not None
    )
    segment = ("/" + "".join(pairs)).encode()
    offsets = (
        58,
        57 + len(segment),
        *(header or (start, text["$ENDDATA"] or start + len(body) - 1)),
        0,
        0,
    )
    return (
        (f"FCS{version}    " + "".join(f"{n:>8}" for n in offsets)).encode()
        + segment.ljust(start - 58)
        + body
    )


def float_fcs(channels, **keywords):
    values = np.column_stack(list(channels.values())).astype("<f4")
    return fcs(
        values.tobytes(), len(values), dict.fromkeys(channels, 32), **{"_DATATYPE": "F", **keywords}
    )


def write_h5ad(path, obs, variables, layout="dense"):
    """By AnnData's description of its on-disk format."""
    with h5py.File(path, "w") as file:
        for name, frame in (("obs", obs), ("var", pd.DataFrame(index=variables.columns))):
            group = file.create_group(name)
            group.attrs.update(
                {
                    "_index": "_index",
                    "encoding-type": "dataframe",
                    "column-order": list(frame.columns),
                }
            )
            group["_index"] = [str(label) for label in frame.index]
            for column, values in frame.items():
                if values.dtype.kind in "fi":
                    group[column] = values.to_numpy()
                else:
                    codes, categories = pd.factorize(values)
                    group.create_group(column).update(codes=codes, categories=list(categories))
        if layout == "dense":
            file["X"] = variables.to_numpy()
            return
        matrix, group = getattr(sparse, layout)(variables.to_numpy()), file.create_group("X")
        group.attrs.update({"encoding-type": layout, "shape": matrix.shape})
        group.update(data=matrix.data, indices=matrix.indices, indptr=matrix.indptr)
