"""Tracers in a gridded flow, by Parcels 3 (compiled to C) or 4, in an environment of its own.

It reads the flow and the first positions from an npz file. For each number of RK4 steps that
arrives on a line, it saves the last positions and prints the seconds that the steps took.
"""

import logging
import sys
import time
import warnings

import numpy as np
import parcels


def third(flow):
    fields = parcels.FieldSet.from_data(
        {"U": flow["u"], "V": flow["v"]},
        {"lon": flow["x"], "lat": flow["y"], "time": flow["t"]},
        mesh="flat",
        allow_time_extrapolation=True,  # its last stage passes the last frame by rounding
    )
    # One set, moved back each time, so that its kernel is compiled once.
    x, y = flow["first"]
    particles = parcels.ParticleSet(
        fields, parcels.JITParticle, lon=x, lat=y, time=0.0, lonlatdepth_dtype=np.float64
    )
    kernel, data = particles.Kernel(parcels.AdvectionRK4), particles.particledata.data

    def solve(end, steps):
        for name, first in {"lon": x, "lat": y, "time": 0.0}.items():
            data[name][:] = data[f"{name}_nextloop"][:] = first
        particles.execute(kernel, endtime=end, dt=end / steps, verbose_progress=False)
        return np.array([data["lon_nextloop"], data["lat_nextloop"]])

    return solve


def fourth(flow):
    from parcels._core.particle import get_default_particle
    from parcels._datasets.structured.generated import simple_UV_dataset

    data = simple_UV_dataset(len(flow["t"]), 1, len(flow["y"]), len(flow["x"]), mesh="flat")
    data["U"].data, data["V"].data = flow["u"][:, None], flow["v"][:, None]
    times = (flow["t"] * 1e9).astype("timedelta64[ns]")
    data = data.assign_coords(
        lon=("XG", flow["x"]), lat=("YG", flow["y"]), time=("time", times, {"axis": "T"})
    )
    fields = parcels.FieldSet.from_sgrid_conventions(data, mesh="flat")

    def solve(end, steps):
        x, y = flow["first"].copy()
        particles = parcels.ParticleSet(fields, get_default_particle(np.float64), x=x, y=y)
        particles.execute(
            parcels.kernels.AdvectionRK4, end / steps, runtime=end, verbose_progress=False
        )
        return np.array([particles.x, particles.y])

    return solve


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    flow = dict(np.load(sys.argv[1]))
    solve = (third if parcels.__version__.lstrip("v") < "4" else fourth)(flow)
    for line in sys.stdin:
        began = time.perf_counter()
        last = solve(float(flow["end"]), int(line))
        elapsed = time.perf_counter() - began
        np.save(sys.argv[2], last)
        print(elapsed, flush=True)
