"""One field, saved in the ways that instruments and ocean products save theirs."""

import datetime

import netCDF4
import numpy as np
import pandas as pd
import pytest

import charsens
from charsens import limits
from charsens.data.grids import grid, netcdf
from charsens.objective.reading import build_problem
from tests.helpers import codes

ORIGIN = {"time_origin": datetime.date(2002, 1, 1), "time_unit": "d", "times": [1.0]}
LON, LAT, DAYS = np.linspace(-8, 10, 10), np.linspace(30, 35, 6), np.arange(5.0)


def field(lon, lat, day):
    return 0.1 * lon + 0.01 * lon * lat + 0.2 * day**2


def spec_of(table, data=ORIGIN, rate="0"):
    return charsens.load(
        {
            "model": {"equations": {"x": rate}},
            "initial": {"x": "uniform(0, 1)"},
            "tables": {
                "u": {key: str(own) if key == "file" else own for key, own in table.items()}
            },
            "features": {"expressions": ["x"]},
            "data": data,
        }
    )


def read(file, axes=("lon", "lat", "time"), data=ORIGIN, **more):
    problem = build_problem(spec_of({"file": file, "axes": list(axes), **more}, data))
    return problem.experiment.population.tables["u"], problem.tables["u"]


def save(path, lon=LON, lat=LAT, days=DAYS, order="tyx", form="NETCDF4", kind="f8", **more):
    with netCDF4.Dataset(path, "w", format=form) as file:
        hours = 24 * (np.asarray(days) + 18993)
        for name, values in {"lon": lon, "lat": lat, "time": hours, "depth": [0.5]}.items():
            file.createDimension(name, len(values))
            file.createVariable(name, "f8" if name == "time" else "f4", (name,))[:] = values
        file["lon"].units, file["time"].units = "degrees_east", "hours since 1950-01-01"
        names = [{"x": "lon", "y": "lat", "t": "time", "z": "depth"}[own] for own in order]
        axes = {"x": (np.asarray(lon) + 180) % 360 - 180, "y": lat, "t": days, "z": [0]}
        mesh = dict(zip(order, np.meshgrid(*(axes[own] for own in order), indexing="ij")))
        values = file.createVariable("u", kind, names, fill_value=more.pop("fill", None))
        land = more.pop("land", lambda x, y: x > 1e3)(mesh["x"], mesh["y"])
        values.setncatts(more)
        values[:] = np.ma.masked_where(land, field(mesh["x"], mesh["y"], mesh.get("t", days[0])))
    return path


@pytest.mark.parametrize(
    "how",
    [
        {},
        {"order": "xzyt", "lat": LAT[::-1], "form": "NETCDF3_CLASSIC"},
        {"lon": LON % 360, "kind": "f4"},
        {"lon": np.arange(0, 360, 2.0)},
        {"kind": "i2", "scale_factor": 1e-3, "add_offset": 5.0, "fill": -32767},
    ],
)
def test_netcdf_is_read_however_it_is_laid_out(tmp_path, monkeypatch, how):
    for module in (grid, netcdf):
        monkeypatch.setattr(module, "SLAB", 7)
    spline, point = read(save(tmp_path / "u.nc", **how))[0], ([-3.3, 4.1], [31.2, 34.9], [0.5, 3.7])
    assert spline.at(point) == pytest.approx(field(*np.array(point)), abs=1e-3)


def test_land_is_no_speed(tmp_path):
    land = {"land": lambda x, y: x > 7, "kind": "i2", "scale_factor": 1e-3, "fill": -32767}
    spline, report = read(save(tmp_path / "u.nc", **land))
    assert report.missing == 2 * 6 * 5 and np.isnan(spline.at([8, 32, 1]))


def test_files_join_in_the_order_of_their_times_and_a_gap_is_named(tmp_path):
    for day in (0, 1, 2, 3, 5):
        save(tmp_path / f"u_{8 + day}.nc", days=[float(day)], order="yx" if day else "tyx")
    spline, report = read(tmp_path / "u_*.nc")
    assert spline.at([1, 31, 2.5]) == pytest.approx(field(1, 31, 2.5))
    assert report.files == 5 and "nothing between time = 3 and 5" in report.doubts[0].message


def test_frames_take_their_times_from_their_numbers(tmp_path):
    x, y = (own.ravel() for own in np.meshgrid(LON, LAT))
    for frame in range(8, 13):
        table = pd.DataFrame({"x": x, "y": y, "u": field(x, y, 0.5 * (frame - 8))})
        table.sample(frac=1, random_state=frame).to_csv(tmp_path / f"cam1_{frame}.csv", index=False)
    spline = read(tmp_path / "cam1_*.csv", "xyt", interval=0.5)[0]
    assert spline.at([1, 31, 1.3]) == pytest.approx(field(1, 31, 1.3))


def test_dates_in_any_zone_count_from_the_origin(tmp_path):
    rows = "2002-01-01,0\n2002-01-01T14:00:00+02:00,1\n2002/01/02 00:00,2\n2002-01-03T00:00:00Z,4\n"
    (tmp_path / "u.csv").write_text(f"time,u\n{rows}")
    assert read(tmp_path / "u.csv", ["time"])[0].axes[0].knots.tolist() == [0, 0.5, 1, 2]
    with pytest.raises(charsens.InputError, match=r"line 2.*data\.time_origin"):
        read(tmp_path / "u.csv", ["time"], {"times": [1.0]})


@pytest.mark.parametrize(
    "header, row",
    [
        (
            'TITLE="a" VARIABLES="X mm", "Y mm", "U m/s", "V m/s", "CHC", ZONE I=3',
            "{}, {}, {}, 1, {}",
        ),
        ('#DaVis 8.1 2D-vector 32 3 3 "position" "mm" "position" "mm" "velocity" "m/s"', None),
        ("# x\ty\tu\tv\tflags\tmask", "{0}\t{1}\t{2}\t1\t0\t{4}"),
    ],
)
def test_a_piv_programs_masked_vectors_are_missing(tmp_path, header, row):
    lines = [header]
    for x, y in np.ndindex(4, 3):
        good = (x, y) != (3, 2)
        own = f"{x},5\t{-y}\t{good * 2},{good * 5}\t{-good}" if row is None else None
        lines.append(own or row.format(x + 0.5, -y, 2.5, 2 * good - 1, int(not good)))
    (path := tmp_path / "field.txt").write_text("\n".join(lines))
    spline, report = read(path, "xy", interpolation="linear")
    assert (report.missing, spline.at([1, -0.5])) == (1, 2.5)
    grids = charsens.inspect(path)["grids"]
    assert [axis["points"] for axis in grids[0]["axes"]] == [4, 3] and len(grids) == 2


def test_inspect_describes_netcdf(tmp_path):
    found = charsens.inspect(save(tmp_path / "u.nc", land=lambda x, y: x > 9))
    assert [axis["name"] for axis in found["grids"][0]["axes"]] == ["lon", "lat", "time"]
    assert found["columns"][0]["missing"] == 30 and "2002-01-05" in found["notes"][0]


def test_what_is_no_grid_is_refused(tmp_path, monkeypatch):
    points = pd.DataFrame(np.random.default_rng(0).random((50, 3)), columns=["x", "y", "u"])
    points.to_csv(tmp_path / "scattered.csv", index=False)
    (tmp_path / "twice.csv").write_text("x,u\n0,1\n1,2\n0,3\n")
    whole = save(tmp_path / "u.nc", form="NETCDF3_CLASSIC")
    (tmp_path / "short.nc").write_bytes(whole.read_bytes()[:1500])
    for file, axes, words in [
        ("scattered.csv", "xy", "these points are not a grid"),
        ("twice.csv", "x", "line 2 and line 4 give one point two values"),
        ("u.nc", ["lon", "lat"], r"5 values along time. Add that to tables\.u\.axes"),
        ("u.nc", ["lon", "late", "time"], "Did you mean 'lat'"),
        ("short.nc", ["lon", "lat", "time"], "cut short"),
        ("none_*.nc", "x", "there is no file"),
    ]:
        with pytest.raises(charsens.InputError, match=words):
            read(tmp_path / file, axes)
    monkeypatch.setattr(limits, "TABLE_BYTES", 1000)
    with pytest.raises(charsens.InputError, match=r"10 × 6 × 5 values take .* the limit"):
        read(whole)


@pytest.mark.parametrize("rate, warned", [("u(x, 31, t)", True), ("0.777*u(x, 31, t)", False)])
def test_metres_a_second_on_degrees_need_a_factor(tmp_path, rate, warned):
    table = {"file": save(tmp_path / "u.nc", units="m s-1"), "axes": ["lon", "lat", "time"]}
    assert ("suspect-model" in codes(charsens.identify(spec_of(table, rate=rate)))) == warned


def test_a_run_notices_that_its_table_has_changed(tmp_path):
    table = {"file": save(tmp_path / "u.nc"), "axes": ["lon", "lat", "time"]}
    spec = spec_of(table, rate="k*u(x, 31, t)").changed({"parameters.k": {"start": 1, "truth": 2}})
    run = charsens.fit(spec, out=tmp_path / "run")
    save(tmp_path / "u.nc", order="xyt")
    assert charsens.resume(run).summary()["tables"]["u"]["axes"][0]["points"] == 10
    save(tmp_path / "u.nc", land=lambda x, y: x > 9)
    for command in (charsens.resume, charsens.identify):
        with pytest.raises(charsens.InputError, match=r"tables\.u: the numbers in .* have changed"):
            command(run)
