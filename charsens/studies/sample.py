"""Draws from a fit's posterior, which are added to its run."""

from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from charsens.errors import InputError, quoted
from charsens.inference.posterior import chains
from charsens.inference.posterior.density import target_of
from charsens.inference.posterior.summary import draws_of
from charsens.results.fit import FitResult
from charsens.results.posterior import Chains, Draws, Posterior
from charsens.results.views import as_plain
from charsens.results.warnings import Code
from charsens.spec.compatibility import Feature
from charsens.spec.loading import named_errors
from charsens.store.export import check_destination, write_columns
from charsens.store.inference_data import netcdf_bytes
from charsens.store.runs import ARVIZ_FILE, DRAWS_FILE, Run, Writer, open_run, writing
from charsens.studies.arguments import RunLike, as_run, as_whole
from charsens.studies.recording import Progress, recorded
from charsens.studies.stored_fits import doubts, fit_result, stored_fit, stored_optima
from charsens.studies.tabulated import Tabulated
from charsens.workers.pools import Workers
from charsens.workers.session import session

_EFFECTIVE, _FEWEST, _MOST = 2000, 100, 100_000


def sample(
    run: RunLike,
    output: str | Path | None = None,
    *,
    ess: int | None = None,
    seed: int | None = None,
    threads: int | None = None,
    scheduler: str | None = None,
    progress: Progress | None = None,
) -> Tabulated:
    """Draws from the posterior until each parameter has `ess` effective draws.

    Returns the command's JSON object, whose `columns` are the draws. They are added to the run, and
    written to its draws.csv and posterior.nc, and to any `output`. Draws that the run has for this
    seed are kept, and continued. The other arguments and the errors are those of `fit`.
    """
    run = as_run(run)
    ess = None if ess is None else as_whole(ess, "ess")
    seed = None if seed is None else as_whole(seed, "seed")
    if not (_FEWEST <= (_EFFECTIVE if ess is None else ess) <= _MOST and 0 <= (seed or 0) < 2**63):
        raise InputError(f"Give --ess from {_FEWEST} to {_MOST:,}, and a --seed of 0 or more.")
    if output is not None:
        check_destination(Path(output))
    with (
        writing(run.folder) if run.folder else nullcontext(Writer(None)) as writer,
        session(threads, scheduler) as workers,
    ):
        run = open_run(run.folder) if run.folder else run
        draws = draws_in(run_chains(run, writer, workers, progress, ess, seed))
    if output is not None:
        write_columns(Path(output), draws.columns)
    folder = run.folder
    files = {
        "run": folder and str(folder),
        "file": str(output) if output else folder and str(folder / DRAWS_FILE),
        "arviz": folder and str(folder / ARVIZ_FILE),
    }
    return Tabulated(files | as_plain(draws.summary), draws.columns)


def draws_in(run: Run) -> Draws:
    posterior = fit_result(run).posterior
    assert posterior and posterior.draws
    return posterior.draws


def run_chains(
    run: Run,
    writer: Writer,
    workers: Workers,
    progress: Progress | None = None,
    ess: int | None = None,
    seed: int | None = None,
) -> Run:
    """Left out, `ess` and `seed` are those of any chains that the run has."""
    result, problem = fit_result(run), stored_fit(run)[0]
    summary, before = result.summary, result.posterior
    with named_errors(problem.spec.name):
        measured = summary.data and summary.data.files
        problem.check_combination(Feature.SAMPLE, *[Feature.SYNTHETIC] * (not measured))
    if not (summary.finished and summary.data and (optima := stored_optima(run))):
        raise InputError(
            f"{run.folder}: a posterior needs a fit that has ended. Continue it with `charsens "
            f"resume {quoted(run.folder)}`."
        )
    if before and seed not in (None, before.chains.seed):
        before = None
    wanted = ess or (before.chains.wanted if before else _EFFECTIVE)
    if not (before and before.draws and wanted <= before.chains.wanted):
        target = target_of(optima, summary.data)
        first = (
            replace(before.chains, wanted=wanted)
            if before
            else chains.begin(target, problem.settings.seed if seed is None else seed, wanted)
        )
        # The draws show for themselves what the data leave free, and which optima there are.
        warnings = [own for own in doubts(run) if own.code is not Code.UNIDENTIFIABLE]

        def describe(state: tuple[Chains, float], status: str, _: str | None) -> FitResult:
            ended = status == "finished"
            draws = draws_of(problem, summary, target, state[0], warnings) if ended else None
            return replace(result, posterior=Posterior(state[0], draws))

        def report(state: tuple[Chains, float]) -> None:
            if progress:
                progress("effective draws", min(int(state[1]), wanted), wanted, None)

        run = recorded((first, 0.0), chains.run(target, first, workers), describe, writer, report)
    if writer.folder:
        write_columns(writer.folder / DRAWS_FILE, draws_in(run).columns)
        writer.write_file(ARVIZ_FILE, lambda: netcdf_bytes(draws_in(run)))
    return run
