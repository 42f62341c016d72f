"""Writes polygons and lines as a GIS does."""

import json
import warnings

import numpy as np
import pyogrio.raw
import shapely


def geojson(path, *features, **members):
    """Each feature is a Shapely geometry or None, and a dict of attributes."""
    entries = [
        {"type": "Feature", "geometry": shape and shape.__geo_interface__, "properties": attributes}
        for shape, attributes in features
    ]
    path.write_text(json.dumps({"type": "FeatureCollection", "features": entries, **members}))
    return path


def layer(path, shapes, crs=None, name=None, **columns):
    """The suffix gives the format."""
    with warnings.catch_warnings(action="ignore"):  # of a missing coordinate system
        pyogrio.raw.write(
            path,
            shapely.to_wkb(shapes),
            [np.array(values) for values in columns.values()],
            list(columns),
            layer=name,
            geometry_type=shapes[0].geom_type + " Z" * shapes[0].has_z,
            crs=crs,
        )
    return path
