"""GRIB, BUFR and GeoTIFF files, made with their formats' own libraries."""

import eccodes
import numpy as np
import rasterio

LAT, LON = np.arange(54, 49.5, -1.0), np.arange(-3, 4.5, 1.0)


def slope(lat, lon):
    return 280 + 2 * (lat - 50) + 0.5 * lon


def grib_message(edition=2, offset=0.0, values=None, **keys):
    handle = eccodes.codes_grib_new_from_samples(f"regular_ll_sfc_grib{edition}")
    grid = {
        "Ni": len(LON),
        "Nj": len(LAT),
        "latitudeOfFirstGridPointInDegrees": LAT[0],
        "latitudeOfLastGridPointInDegrees": LAT[-1],
        "longitudeOfFirstGridPointInDegrees": LON[0] % (360 if edition == 2 else -360),
        "longitudeOfLastGridPointInDegrees": LON[-1],
        "iDirectionIncrementInDegrees": 1.0,
        "jDirectionIncrementInDegrees": 1.0,
    }
    usual = {"shortName": "2t", "dataDate": 20280601, "dataTime": 0, "bitsPerValue": 24}
    for key, value in (grid | usual | keys).items():
        eccodes.codes_set(handle, key, value)
    values = slope(LAT[:, None], LON) + offset if values is None else values
    eccodes.codes_set_values(handle, np.ravel(values))
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


def grib(path, edition=2):
    """Three times of 2t, 5 K apart; t at two levels; and the orography, at 300 m."""
    fields = [{"dataTime": 600 * step, "offset": 5.0 * step} for step in range(3)]
    for level in (850, 500):
        keys = {"typeOfLevel": "isobaricInhPa", "level": level, "shortName": "t"}
        fields.append(keys | {"offset": level / 10 - 100})
    fields.append({"shortName": "z", "values": np.full((len(LAT), len(LON)), 300 * 9.80665)})
    path.write_bytes(b"".join(grib_message(edition, **keys) for keys in fields))
    return path


def bufr_message(descriptors, values, subsets, compressed=False, category=0):
    handle = eccodes.codes_bufr_new_from_samples("BUFR4")
    header = {"numberOfSubsets": subsets, "compressedData": int(compressed)}
    for key, value in (header | {"dataCategory": category}).items():
        eccodes.codes_set(handle, key, value)
    eccodes.codes_set_array(handle, "unexpandedDescriptors", descriptors)
    for key, cells in values.items():
        eccodes.codes_set_array(handle, key, cells)
    eccodes.codes_set(handle, "pack", 1)
    content = eccodes.codes_get_message(handle)
    eccodes.codes_release(handle)
    return content


_WHEN = {"year": 2028, "month": 6, "day": 1, "hour": 6, "minute": 10}


def synop(path):
    """Three stations, each with a temperature at 2 m and at 10 cm. The last lacks the second."""
    values = {name: [value] * 3 for name, value in _WHEN.items()} | {
        "blockNumber": [3, 3, 6],
        "stationNumber": [772, 5, 260],
        "latitude": [51.5, 52.25, 53.0],
        "longitude": [-0.5, 1.0, 2.0],
        "heightOfStationGroundAboveMeanSeaLevel": [25.0, 80.0, 2.0],
        "heightOfSensorAboveLocalGroundOrDeckOfMarinePlatform": [2.0, 0.1] * 3,
        "airTemperature": [285.0, 290.0, 286.0, 291.0, 287.0, eccodes.CODES_MISSING_DOUBLE],
    }
    descriptors = [301001, 301011, 301012, 301021, 7030, 7032, 12101, 7032, 12101]
    path.write_bytes(bufr_message(descriptors, values, 3))
    return path


def aircraft(path, compressed=True):
    values = {name: [value] * 3 for name, value in _WHEN.items()} | {
        "aircraftRegistrationNumberOrOtherIdentification": ["AB1", "AB1", "CD2"],
        "latitude": [40.0, 40.5, 41.0],
        "longitude": [-3.0, -3.5, -4.0],
        "pressure": [25000.0, 50000.0, 20000.0],
        "windDirection": [270, 180, 90],
        "windSpeed": [30.0, 20.0, 10.0],
    }
    descriptors = [1008, 301011, 301012, 301021, 7004, 11001, 11002]
    path.write_bytes(bufr_message(descriptors, values, 3, compressed, category=4) * 2)
    return path


def geotiff(path, values=None, crs="EPSG:4326", corner=(-3.5, 54.5), step=1.0, **options):
    values = slope(LAT[:, None], LON) if values is None else values
    shape = {"height": values.shape[0], "width": values.shape[1], "count": 1}
    transform = rasterio.Affine(step, 0, corner[0], 0, -step, corner[1])
    with rasterio.open(
        path, "w", "GTiff", **shape, crs=crs, transform=transform, dtype=values.dtype, **options
    ) as raster:
        raster.write(values, 1)
    return path
