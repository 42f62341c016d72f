"""What large rasters cost: the memory for a window, and the time for means and for text.

Usage: python benchmarks/raster_window.py [geotiff] [netcdf3] [netcdf4] [means] [text]
The first three each write a global file of 2 GB to a temporary folder, and need Linux.
"""

import json
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import rasterio
from measuring import output_of, report, run_cases
from scipy.io import netcdf_file

NX, NY, BAND = 44_800, 22_400, 256
LON, LAT = (np.arange(NX) + 0.5) * 360 / NX - 180, (np.arange(NY) + 0.5) * 180 / NY - 90
DATE_LINE = (179.5, 180.5, -17.0, -16.0)


def relief(lon, lat):
    return 3000 * np.sin(np.radians(40 * lon)) + 2000 * np.cos(np.radians(50 * lat))


def bands(lat):
    for start in range(0, NY, BAND):
        rows = slice(start, min(start + BAND, NY))
        yield rows, np.rint(relief(LON, lat[rows, None])).astype(np.int16)


def geotiff(folder):
    """In strips, which cost a window more than tiles do."""
    transform = rasterio.Affine(360 / NX, 0, -180, 0, -180 / NY, 90)
    with rasterio.open(
        folder / "globe", "w", "GTiff", NX, NY, 1, "EPSG:4326", transform, "int16"
    ) as file:
        for rows, values in bands(LAT[::-1]):
            file.write(values, 1, window=((rows.start, rows.stop), (0, NX)))
    report_window("GeoTIFF", folder / "globe")


def netcdf3(folder):
    with netcdf_file(folder / "globe", "w", version=2) as file:
        for name, knots in (("lon", LON), ("lat", LAT)):
            file.createDimension(name, len(knots))
            file.createVariable(name, "f8", (name,))[:] = knots
        elevation = file.createVariable("elevation", "i2", ("lat", "lon"))
        for rows, values in bands(LAT):
            elevation[rows] = values
    report_window("NetCDF 3", folder / "globe")


def netcdf4(folder):
    with h5py.File(folder / "globe", "w") as file:
        elevation = file.create_dataset("elevation", (NY, NX), "i2")
        for place, (name, knots) in enumerate((("lat", LAT), ("lon", LON))):
            file.create_dataset(name, data=knots).make_scale(name)
            elevation.dims[place].attach_scale(file[name])
        for rows, values in bands(LAT):
            elevation[rows] = values
    report_window("NetCDF 4", folder / "globe")


def report_window(name, path):
    print(f"{name} of {path.stat().st_size / 1e9:.2f} GB: one degree across the date line")
    code = f"import raster_window; raster_window.load_window({str(path)!r})"
    figures = json.loads(output_of(sys.executable, "-c", code, cwd=Path(__file__).parent))
    report("extra peak memory, MB", figures["extra"] / 1e6, most=200)
    report("seconds", figures["seconds"])
    report("error, m", figures["error"], most=1)


def load_window(path):
    """Runs in a process of its own, whose peak memory is reset once Firedrake has started."""

    def memory(name):
        lines = Path("/proc/self/status").read_text().splitlines()
        return next(1024 * int(line.split()[1]) for line in lines if line.startswith(name))

    from samoa_fd.toolkit import as_field

    roots = roots_of(DATE_LINE)
    points = np.random.default_rng(0).uniform(DATE_LINE[::2], DATE_LINE[1::2], (1000, 2))
    Path("/proc/self/clear_refs").write_text("5")
    before, start = memory("VmRSS"), time.perf_counter()
    bed = as_field(path, "bed").over(roots, lonlat=True)
    bed.mean_over(roots.corners())
    figures = {"extra": memory("VmHWM") - before, "seconds": time.perf_counter() - start}
    print(json.dumps(figures | {"error": np.abs(bed(points) - relief(*points.T)).max()}))


def roots_of(box):
    from samoa_fd import SierpinskiGrid
    from samoa_fd.toolkit import forest_of

    x0, x1, y0, y1 = box
    return forest_of(SierpinskiGrid.rectangle(1, 1, x1 - x0, y1 - y0, origin=(x0, y0))).roots


def means(folder):
    from samoa_fd.rasters._geotiff import write_geotiff
    from samoa_fd.toolkit import as_field, bisect

    print("Seconds for the means under 1,048,576 triangles that tile a square")
    rng, box = np.random.default_rng(0), (1e3, 2e3, 1e3, 2e3)
    corners = roots_of(box).corners()
    for _ in range(19):
        corners = bisect(corners)

    def measure(what, path):
        bed = as_field(path, "bed").over(roots_of(box), fill=0)
        start = time.process_time()
        bed.mean_over(corners)
        report(what, time.process_time() - start, most=5)

    for side in (30, 1000, 10_000):
        write_geotiff(folder / "bed", rng.integers(0, 99, (side, side), "i1"), box, None, "", "m")
        measure(f"{side**2 / len(corners):.3g} pixels under each", folder / "bed")
    np.savetxt(folder / "bed", rng.uniform(1e3, 2e3, (100_000, 3)))
    measure("100,000 scattered points", folder / "bed")


def text(folder):
    from samoa_fd.toolkit import as_field

    print("Seconds to read 2,000 by 2,000 values from text")
    x, y = np.meshgrid(np.arange(2000), np.arange(2000))
    z, header = (
        relief(x / 99, y / 99),
        "ncols 2000\nnrows 2000\nxllcorner 0\nyllcorner 0\ncellsize 1",
    )
    for name, rows, above in (
        ("ESRI ASCII", z, header),
        ("topotype 2", z.ravel(), header),
        ("x-y-z table", np.column_stack([x.ravel(), y.ravel(), z.ravel()]), "x y z"),
    ):
        np.savetxt(folder / "bed", rows, "%.2f", header=above, comments="")
        start = time.process_time()
        as_field(folder / "bed", "bed")
        report(name, time.process_time() - start)


if __name__ == "__main__":
    run_cases([geotiff, netcdf3, netcdf4, means, text], __doc__)
