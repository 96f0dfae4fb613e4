"""OT-CFM by TorchCFM, OT interpolation by POT, and the judge of all. It runs in their environment.

Its argument is a file with the rows at each time, the time that is held out, and other tools'
clouds at that time. It prints JSON.

The network, σ and the optimiser are those of TorchCFM's own configuration for OT-CFM.
"""

import json
import sys
import time
from itertools import pairwise

import numpy as np
import ot
import torch
from torchcfm.conditional_flow_matching import ExactOptimalTransportConditionalFlowMatcher
from torchcfm.models import MLP

CHECKPOINTS, BATCH, EULER_STEPS = (250, 500, 1000, 2000, 5000, 10_000), 256, 100


def judged(cloud, rows):
    """The exact W₁, and the energy distance, which gains nothing from too narrow a cloud."""
    across, own, others = (
        ot.dist(*pair, "euclidean") for pair in ((cloud, rows), (cloud, cloud), (rows, rows))
    )
    return [
        ot.emd2([], [], across, numItermax=10**8),
        2 * across.mean() - own.mean() - others.mean(),
    ]


def straight_lines(start, end, share, generator):
    plan = ot.emd([], [], ot.dist(start, end), numItermax=10**8)
    partners = [generator.choice(len(end), p=row / row.sum()) for row in plan]
    return start + share * (end[partners] - start)


def flow_matching(clouds, before, held):
    """At each checkpoint: the seconds of training so far, and the cloud at the held-out time."""
    clouds = {t: torch.tensor(rows, dtype=torch.float32) for t, rows in clouds.items()}
    field = MLP(dim=clouds[before].shape[1], time_varying=True, w=64)
    matcher = ExactOptimalTransportConditionalFlowMatcher(sigma=0.1)
    optimiser, spent = torch.optim.AdamW(field.parameters(), 1e-3, weight_decay=1e-5), 0.0
    for done, due in pairwise([0, *CHECKPOINTS]):
        began = time.perf_counter()
        for _ in range(due - done):
            inputs, velocities = [], []
            for first, last in pairwise(clouds):
                ends = (clouds[t][torch.randint(len(clouds[t]), (BATCH,))] for t in (first, last))
                share, place, shift = matcher.sample_location_and_conditional_flow(*ends)
                inputs.append(torch.column_stack([place, first + share * (last - first)]))
                velocities.append(shift / (last - first))
            optimiser.zero_grad()
            ((field(torch.cat(inputs)) - torch.cat(velocities)) ** 2).mean().backward()
            optimiser.step()
        spent += time.perf_counter() - began
        with torch.no_grad():
            rows, h = clouds[before], (held - before) / EULER_STEPS
            for step in range(EULER_STEPS):
                clock = torch.full((len(rows), 1), before + step * h)
                rows = rows + h * field(torch.cat([rows, clock], 1))
        yield due, spent, rows.double().numpy()


def main():
    given = dict(np.load(sys.argv[1]))
    times, values, held = (given.pop(key) for key in ("times", "values", "held"))
    held, generator = float(held), np.random.default_rng(0)
    np.random.seed(0)
    torch.manual_seed(0)
    clouds = {float(t): values[times == t] for t in np.unique(times)}
    rows = clouds.pop(held)
    before, after = max(t for t in clouds if t < held), min(t for t in clouds if t > held)
    found = {name: [None, *judged(cloud, rows)] for name, cloud in given.items()}
    began = time.perf_counter()
    lines = straight_lines(
        clouds[before], clouds[after], (held - before) / (after - before), generator
    )
    found["OT interpolation"] = [time.perf_counter() - began, *judged(lines, rows)]
    for steps, spent, cloud in flow_matching(clouds, before, held) if "--cfm" in sys.argv else ():
        found[f"OT-CFM, {steps:,} steps"] = [spent, *judged(cloud, rows)]
    print(json.dumps(found))


if __name__ == "__main__":
    main()
