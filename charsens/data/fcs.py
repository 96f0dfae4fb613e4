"""Flow cytometry files, FCS 2.0 to 3.1."""

import warnings
from pathlib import Path

import pandas as pd

from charsens.data.table import Request, Table
from charsens.errors import InputError, import_extra


def read_fcs(path: Path, request: Request) -> Table:
    """Channels answer to their name ($PnN) or label ($PnS), and are scaled by gain and log amplification."""
    flowio = import_extra("flowio", "fcs", f"Reading {path.name}")
    try:
        with warnings.catch_warnings(action="ignore"):
            content = flowio.FlowData(str(path))
            events = content.as_array(preprocess=True)
    except Exception as error:  # FlowIO passes on whatever a damaged file makes its parser raise
        raise InputError(f"{path}: not a readable FCS file ({error}). Export it again.") from None
    if len(events) != content.event_count:
        raise InputError(f"{path}: it holds {len(events):,} of its {content.event_count:,} events. Copy it again.")
    return Table(str(path), content.pnn_labels, pd.DataFrame(events), unit="event", aliases=content.pns_labels)
