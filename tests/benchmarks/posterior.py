"""`make bench-posterior`: effective draws a second beside chi's filter inference.

chi has the settings of Augustin et al. 2023: a Gaussian filter of 100 individuals, and NUTS. Each
tool has one core, and starts from the rows; so charsens's time includes its fit. ArviZ counts the
effective draws of both, for the worst parameter.
"""

import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import tomli_w

import charsens
from charsens.store.export import write_columns
from tests.benchmarks import growth
from tests.benchmarks.timing import hardware, markdown, process_with_memory

with warnings.catch_warnings(action="ignore"):
    import arviz
    import chi
    import pints

WARM_UP, KEPT = 500, 1000


class Exponential(chi.MechanisticModel):
    """In closed form, which spares chi the solver."""

    sensitive = False

    def enable_sensitivities(self, enabled, parameter_names=None):
        self.sensitive = enabled

    def has_sensitivities(self):
        return self.sensitive

    def n_outputs(self):
        return 1

    def n_parameters(self):
        return 2

    def outputs(self):
        return ["y"]

    def parameters(self):
        return ["first", "rate"]

    def simulate(self, parameters, times):
        grown = np.exp(parameters[1] * times)
        y = parameters[0] * grown
        return (y[None], np.array([grown, times * y]).T[:, None]) if self.sensitive else y[None]


def by_chi(rows):
    laws = zip(growth.LOGARITHMIC, growth.CENTRES, growth.WIDTHS)
    posterior = chi.PopulationFilterLogPosterior(
        chi.GaussianFilter(rows["y"].reshape(len(growth.TIMES), -1).T[:, None]),
        growth.TIMES,
        Exponential(),
        chi.GaussianModel(n_dim=2, centered=False),
        pints.ComposedLogPrior(
            *(
                (pints.LogNormalLogPrior if log else pints.GaussianLogPrior)(*law)
                for log, *law in laws
            )
        ),
    )
    np.random.seed(0)
    first = np.random.normal(size=posterior.n_parameters())
    first[:5] = list(growth.TRUTH.values())
    sampler = pints.MCMCController(
        posterior, 1, [first], 0.01 * np.ones(len(first)), method=pints.NoUTurnMCMC
    )
    sampler.set_max_iterations(WARM_UP + KEPT)
    sampler.set_log_to_screen(False)
    with warnings.catch_warnings(action="ignore"):
        return sampler.run()[:, WARM_UP:, :5]


def by_charsens(rows):
    run = charsens.fit(growth.tables(), rows, store=False, threads=1)
    found = charsens.sample(run, threads=1)
    return np.column_stack(list(found.columns.values())).reshape(found["chains"], -1, 5)


def million_rows():
    """Whole commands, of which the second run counts."""
    with tempfile.TemporaryDirectory() as name:
        folder, lines = Path(name), []
        write_columns(folder / "rows.csv", growth.rows(np.random.default_rng(0), 10**6 // 6 + 1))
        (folder / "spec.toml").write_text(
            tomli_w.dumps(growth.tables() | {"data": {"file": "rows.csv"}})
        )
        for command in (["fit", "spec.toml", "--out"], ["impute", "second", "-o"]):
            for out in ("first", "second"):
                arguments = ["-m", "charsens", *command, out if "fit" in command else f"{out}.csv"]
                seconds, memory, _ = process_with_memory(arguments, folder=folder)
            lines.append(
                [command[0], seconds, seconds / (lines[0][1] if lines else seconds), memory]
            )
    return markdown(["A million rows", "Seconds", "Over the fit", "Peak, MB"], lines)


def main():
    by_charsens(growth.rows(np.random.default_rng(0), 15))
    lines = []
    for cells in (15, 405):
        rows = growth.rows(generator := np.random.default_rng([31, cells]), cells)
        (means, spreads), rates = growth.exact_posterior(rows, generator, 20_000), []
        by_charsens(rows)
        for name, tool in (("chi", by_chi), ("charsens", by_charsens)):
            began = time.perf_counter()
            draws = tool(rows)
            seconds = time.perf_counter() - began
            rates.append(min(float(arviz.ess(own.T)) for own in draws.T) / seconds)
            off = np.abs(draws.mean(axis=(0, 1)) - means) / spreads
            wide = draws.std(axis=(0, 1)) / spreads
            shown = (seconds, rates[-1], rates[-1] / rates[0], off.max())
            lines.append([len(rows["y"]), name, *shown, f"{wide.min():.2f} to {wide.max():.2f}"])
    header = ["Cells", "Tool", "Seconds", "Effective draws a second", "Over chi"]
    header += ["Worst mean's error, in exact SDs", "SDs over the exact"]
    print(f"{hardware()}\n\n{markdown(header, lines)}\n\n{million_rows()}")


if __name__ == "__main__":
    main()
