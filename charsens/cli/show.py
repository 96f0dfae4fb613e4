from charsens.cli import output
from charsens.cli.options import Details, Json, RunPath


def show(run: RunPath, as_json: Json = False, details: Details = False) -> None:
    """Print a run's result again, or how far it has come.

    Example: charsens show runs/first --json
    """
    from charsens.store.runs import open_run

    output.report_run(open_run(run), as_json, details)
