"""`make public-data`: the estimates, forecasts and likelihoods of the public data sets."""

import argparse
from itertools import permutations
from pathlib import Path

import charsens
from tests.benchmarks.timing import hardware, markdown
from tests.helpers import ROOT, codes, example

FORECASTS = ("lotka_volterra", "repressilator", "gulf")
EXAMPLES = ("tumour", "internalisation", "cd8", "ngf", "aerosol", "signalling6", *FORECASTS)
FAMILIES = ("auto", "moments", "cdf")
ONE_KIND = {
    "random.responder": 1,
    "parameters.w": 0.5,
    "parameters.T_low": 0.01,
    "parameters.T_low_spread": 0.5,
    "parameters.T_high_spread.max": 3,
}
STL1 = {
    "As it is": {},
    'fit.search = "local"': {"fit.search": "local"},
    "With errors beyond sampling": {"fit.discrepancy": "auto"},
}


def fitted(folder, name, changes=None):
    data = folder / ("forecast" if name in FORECASTS else name)
    return charsens.fit(example(name, changes, data), store=False)


def ends_of(entry):
    return entry["interval"] or entry.get("limits") or (None, None)


def shown(entry):
    low, high = ("open" if end is None else f"{end:.3g}" for end in ends_of(entry))
    return f"{entry['estimate']:.3g} ({'' if entry['interval'] else 'limits '}{low} to {high})"


def lies_within(estimate, entry):
    low, high = ends_of(entry)
    return (low is None or low <= estimate) and (high is None or estimate <= high)


def estimates(folder):
    """Under each family of features, and how often one lies outside another's interval."""
    for name in EXAMPLES:
        fits = [fitted(folder, name, {"features.family": own}).summary() for own in FAMILIES]
        entries = {key: [fit["parameters"][key] for fit in fits] for key in fits[0]["parameters"]}
        rows = [[key, *map(shown, own)] for key, own in entries.items()]
        rows.append(["Warnings", *(", ".join(codes(fit)) for fit in fits)])
        agree = [
            lies_within(one["estimate"], other)
            for own in entries.values()
            for one, other in permutations(own, 2)
        ]
        print(markdown([name, *FAMILIES], rows))
        print(f"{agree.count(False)} of {len(agree)} lie outside another's ends.\n", flush=True)


def forecasts(folder):
    fields = ("mmd2", "w2", "mmd2_floor", "w2_floor")
    scores = {name: charsens.score(fitted(folder, name))["snapshots"][0] for name in FORECASTS}
    rows = [[name, *(own[field] for field in fields)] for name, own in scores.items()]
    print(markdown(["Held out", *fields], rows), end="\n\n", flush=True)


def kinds_of_neuron(folder):
    runs = [fitted(folder, "ngf", changes) for changes in (None, ONE_KIND)]
    ranking = charsens.compare(*runs)["ranking"]
    rows = [[own["parameters"], own["difference"], own["se"]] for own in ranking]
    print(markdown(["NGF: parameters", "Behind by", "Its error"], rows), end="\n\n", flush=True)


def yeast(folder):
    rows = []
    for label, changes in STL1.items():
        fit = fitted(folder, "stl1", changes).summary()
        bounded = [name for name, own in fit["parameters"].items() if own["interval"]]
        rows.append(
            [label, f"{fit['log_likelihood']:,.1f}", *map(", ".join, (bounded, codes(fit)))]
        )
    print(markdown(["STL1", "Log-likelihood", "With an interval", "Warnings"], rows), end="\n\n")


def main():
    parts = {part.__name__: part for part in (estimates, forecasts, kinds_of_neuron, yeast)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=ROOT.parent / "shared/data")
    parser.add_argument("only", nargs="*", help=f"some of {', '.join(parts)}")
    options = parser.parse_args()
    if not options.data.is_dir():
        parser.error("--data must name a folder that has one for each data set, such as tumour.")
    print(hardware(), end="\n\n")
    for name in options.only or parts:
        parts[name](options.data)


if __name__ == "__main__":
    main()
