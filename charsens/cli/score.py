from charsens.cli import output
from charsens.cli.options import Data, Json, RunPath, Threads


def score(run: RunPath, data: Data = None, threads: Threads = None, as_json: Json = False) -> None:
    """Measure how near a fit comes to snapshots.

    They are those of --data, or else those of fit.hold_out, or else the fitted ones.

    Example: charsens score runs/first --data later.csv
    """
    from charsens.reports.study_text import describe_scores
    from charsens.results.views import as_plain
    from charsens.store.runs import open_run
    from charsens.studies.score import scores

    with output.progress():
        found = scores(open_run(run), data, threads)
    output.report(as_plain(found), as_json, describe_scores(found))
