"""What a command that writes a table returns."""

from charsens.arrays import Array, Record


class Tabulated(Record):
    """The command's JSON object, with the table as `columns`."""

    def __init__(self, view: Record, columns: dict[str, Array]) -> None:
        super().__init__(view)
        self.columns = columns
