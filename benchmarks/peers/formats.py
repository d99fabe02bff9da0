"""Do other tools accept our files? Each tool is installed apart, and named by its program.

    python -m benchmarks.peers.formats climada EVENTS.nc path/to/climada/bin/python
    python -m benchmarks.peers.formats oasis EVENTS.nc path/to/oasislmf/bin/csvtobin
    python -m benchmarks.peers.formats cf ANALYSIS.json path/to/bin/compliance-checker

CLIMADA reads the hazard and must compute our losses. OASIS's converters turn the tables into its binary files and
back, and the losses of what comes back must be ours. The CF checker gets a record, an event set and a catalogue of an
analysis of daily values, and catalogues on two grids. The exit status is 1 on any difference or error.
"""

import argparse
import io
import json
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import xarray as xr

import maxid_jax as mx
from maxid_jax.cli import main as maxid


def run(*command: object) -> str:
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, check=False)
    if done.returncode:
        sys.exit(done.stderr[-3000:])
    return done.stdout


def portfolio(events: mx.EventSet) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Random values at the sites, and a cubic curve over the highest tenth of the intensities."""
    rng, values = np.random.default_rng(0), events.footprints.to_numpy()
    lon, lat = events.sites.lonlat.T
    exposure = pd.DataFrame({"lon": lon, "lat": lat, "value": rng.uniform(1e5, 1e6, len(lon))})
    intensity = np.linspace(np.quantile(values, 0.9), values.max(), 30)
    return exposure, pd.DataFrame({"intensity": intensity, "damage_ratio": np.linspace(0, 1, 30) ** 3})


def climada(source: Path, python: Path, folder: Path) -> bool:
    events = mx.load(source)
    exposure, damage = portfolio(events)
    exposure.to_csv(folder / "exposure.csv", index=False)
    damage.to_csv(folder / "damage.csv", index=False)
    events.to_climada(folder / "hazard.h5")
    theirs = json.loads(run(python, Path(__file__).with_name("climada_losses.py"), folder).splitlines()[-1])
    ours = events.losses(exposure=exposure, damage=damage, progress=False)
    by_date = ours.by_event.groupby(events.start_days()[0])["loss"].sum()
    print(f"{len(events):,} events. Average: ours {ours.average['loss']:.12g}, CLIMADA {theirs['average']:.12g}")
    print(f"Worst calendar year: ours {by_date.max():.12g}, CLIMADA {theirs['worst_year']:.12g}")
    pairs = [(ours.by_event["loss"], "by_event"), (ours.average["loss"], "average"), (by_date.max(), "worst_year")]
    return all(np.allclose(own, theirs[name], rtol=1e-9) for own, name in pairs)


def oasis(source: Path, csvtobin: Path, folder: Path) -> bool:
    events = mx.load(source)
    events.to_oasis(folder)
    bins, index, back = pd.read_csv(folder / "intensity_bin_dict.csv"), folder / "footprint.idx", {}
    for kind, name, there, again in (
        ("footprint", "footprint", ["-x", index, "-m", len(bins), "-n"], ["-x", index]),
        ("eve", "events_p", [], []),
        ("occurrence", "occurrence_lt", ["-P", events.years], []),
    ):
        run(csvtobin, kind, "-i", folder / f"{name}.csv", "-o", folder / f"{name}.bin", *there)
        text = run(csvtobin.with_name("bintocsv"), kind, "-i", folder / f"{name}.bin", *again)
        back[kind], written = pd.read_csv(io.StringIO(text)), pd.read_csv(folder / f"{name}.csv")
        same = list(back[kind]) == list(written) and np.array_equal(back[kind], written)
        print(f"{name}.csv: {len(written):,} rows, {'the same' if same else 'DIFFERENT'} after conversion and back")
        if not same:
            return False
    exposure, damage = portfolio(events)
    intensity = bins["interpolation"].to_numpy()[back["footprint"]["intensity_bin_id"] - 1]
    values = exposure["value"].to_numpy()[back["footprint"]["areaperil_id"] - 1]
    theirs = np.interp(intensity, *damage.to_numpy().T) @ values / events.years
    ours = events.losses(exposure=exposure, damage=damage, progress=False).average["loss"]
    print(f"Average annual loss: ours {ours:.12g}, from OASIS's binary files and {len(bins)} bins {theirs:.12g}")
    return bool(abs(theirs / ours - 1) < 0.01)


def gridded_catalogues(folder: Path) -> Iterator[Path]:
    rain, years = np.random.default_rng(0).gumbel(30, 5, (40, 2, 3)), pd.date_range("1960", periods=40, freq="YS")
    degrees = xr.DataArray(rain, {"time": years, "lat": [51.0, 50.0], "lon": [4.0, 5.0, 6.0]}, name="rain")
    metres = {name: {"units": "m", "standard_name": f"projection_{name}_coordinate"} for name in "xy"}
    axes = {"time": years, "y": ("y", [0.0, 1e3], metres["y"]), "x": ("x", [0.0, 1e3, 2e3], metres["x"])}
    mapping = {"grid_mapping_name": "lambert_azimuthal_equal_area", "false_easting": 0.0, "false_northing": 0.0}
    mapping |= {"longitude_of_projection_origin": 10.0, "latitude_of_projection_origin": 52.0}
    projected = xr.DataArray(rain, axes, name="rain", attrs={"grid_mapping": "crs"})
    # Many files store their grid mapping as a character.
    projected.coords["crs"] = ((), np.bytes_(b""), mapping)
    for name, grid in (("degrees", degrees), ("projected", projected)):
        where = {"sites": mx.read_sites(grid), "margins": mx.fit_margins(grid.assign_attrs(units="mm"))}
        yield mx.simulate_catalogue(
            jax.random.key(0), mx.make_model("gaussian_copula"), folder / f"{name}.nc", 9, **where
        )


def cf(source: Path, checker: Path, folder: Path) -> bool:
    asked = {
        "record": ["--years", "3"],
        "events": ["--years", "20", "--events"],
        "catalogue": ["--n", "50", "--draws", "2"],
    }
    if any(
        maxid(["simulate", str(source), *flags, "--out", str(folder / f"{name}.nc")]) for name, flags in asked.items()
    ):
        return False
    errors = 0
    for path in [*(folder / f"{name}.nc" for name in asked), *gridded_catalogues(folder)]:
        command = [checker, "--test", "cf:1.11", "--format", "json", "--output", path.with_suffix(".json"), path]
        errors += b"exception" in subprocess.run(command, capture_output=True, check=False).stderr
        (report,) = json.loads(path.with_suffix(".json").read_text()).values()
        errors += report["high_count"]
        print(f"{path.stem}: {report['high_count']} errors, {report['medium_count']} warnings")
        for check in report["high_priorities"] + report["medium_priorities"]:
            for message in check["msgs"]:
                print(f"    {check['name']}: {message}")
    return not errors


def main() -> int:
    checks = {"climada": climada, "oasis": oasis, "cf": cf}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("tool", choices=checks)
    parser.add_argument("source", type=Path)
    parser.add_argument("program", type=Path)
    given = parser.parse_args()
    warnings.simplefilter("ignore", mx.MaxidWarning)
    with tempfile.TemporaryDirectory() as folder:
        agrees = checks[given.tool](given.source, given.program, Path(folder))
    print("Passed." if agrees else "FAILED.")
    return 0 if agrees else 1


if __name__ == "__main__":
    sys.exit(main())
