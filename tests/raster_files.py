"""Writers of the raster formats, and domains to read them for."""

import warnings
from functools import cache

import h5py
import numpy as np
import rasterio
from mpi4py import MPI
from scipy.io import netcdf_file

from samoa_fd import SierpinskiGrid
from samoa_fd.toolkit import as_field, forest_of


@cache
def roots_of(box):
    x0, x1, y0, y1 = box
    grid = SierpinskiGrid.rectangle(1, 1, x1 - x0, y1 - y0, origin=(x0, y0), comm=MPI.COMM_SELF)
    return forest_of(grid).roots


def bed_over(source, box, **keywords):
    return as_field(source, "bed").over(roots_of(box), **keywords)


def points_in(box, rng, shape=(200,)):
    return rng.uniform(box[::2], box[1::2], (*shape, 2))


def sampled(function, x, y):
    return np.zeros((len(x), len(y))) + function(x[:, None], y[None, :])


def tiff(path, x, y, z, *, south_up=False, tags=None, mask=None, after=None, **profile):
    """`z[..., i, j]` at the pixel centres `x[i]` and `y[j]`."""
    rows = slice(None, None, 1 if south_up else -1)
    bands, y = z.reshape(-1, len(x), len(y)).swapaxes(1, 2)[:, rows], y[rows]
    dx, dy = (x[-1] - x[0]) / (len(x) - 1), (y[-1] - y[0]) / (len(y) - 1)
    profile.setdefault("transform", rasterio.Affine(dx, 0, x[0] - dx / 2, 0, dy, y[0] - dy / 2))
    shape = len(x), len(y), len(bands)
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(path, "w", "GTiff", *shape, dtype=z.dtype, **profile) as file,
    ):
        file.write(bands)
        file.update_tags(**tags or {})
        if mask is not None:
            file.write_mask(mask.T[rows])
        for name, value in (after or {}).items():
            setattr(file, name, value)
    return path


def netcdf(path, version, variables, **own):
    """`variables` maps each name to its dimensions, values and attributes."""
    sizes = {}
    for dimensions, values, _ in variables.values():
        sizes |= zip(dimensions, np.shape(values), strict=True)
    if version == 3:
        with netcdf_file(path, "w") as file:
            file._attributes.update(own)
            for name, size in sizes.items():
                file.createDimension(name, size)
            for name, (dimensions, values, attributes) in variables.items():
                variable = file.createVariable(name, values.dtype, dimensions)
                variable.data[...] = values
                variable._attributes.update(attributes)
        return path
    with h5py.File(path, "w") as file:
        file.attrs.update(own)
        for name, (_, values, attributes) in variables.items():
            packing = "gzip" if values.ndim else None
            file.create_dataset(name, data=values, compression=packing).attrs.update(attributes)
        for name, size in sizes.items():
            bare = "This is a netCDF dimension but not a netCDF variable."
            label = name if name in variables else bare
            (file.get(name) or file.create_dataset(name, (size,), "f4")).make_scale(label)
        for name, (dimensions, _, _) in variables.items():
            for place, dimension in enumerate(dimensions if name not in sizes else ()):
                file[name].dims[place].attach_scale(file[dimension])
    return path


def cf(path, x, y, z, version=3, names=("x", "y"), units=None, **attributes):
    """A NetCDF file with one variable, in the usual order."""
    axes = {
        name: ((name,), knots, {"units": units} if units else {})
        for name, knots in zip(names, (x, y), strict=True)
    }
    return netcdf(path, version, axes | {"z": (names[::-1], z.T, attributes)})


def rows_of(z, separator=" "):
    """From the north."""
    return "\n".join(separator.join(map(repr, row)) for row in z.T[::-1].tolist()) + "\n"


def esri(path, x, y, z):
    dx, dy = x[1] - x[0], y[1] - y[0]
    header = f"ncols {len(x)}\nnrows {len(y)}\nxllcenter {x[0]}\nyllcenter {y[0]}\n"
    path.write_text(f"{header}dx {dx}\ndy {dy}\n{rows_of(z)}")
    return path


def table(path, *columns, header="", digits="%.17g"):
    rows = np.column_stack([each.ravel() for each in np.broadcast_arrays(*columns)])
    np.savetxt(path, rows, digits, ",", header=header, comments="")
    return path


def xyz(path, x, y, z, **keywords):
    return table(path, x[:, None], y[None, :], z, **keywords)


WRITERS = {
    "GeoTIFF": tiff,
    "NetCDF 3": cf,
    "NetCDF 4": lambda *grid: cf(*grid, version=4),
    "ESRI": esri,
    "table": xyz,
}
