"""The options that `vqc analyse` and `vqc tune` share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument

from vqc.cli.options import flag, option, option_group, pairs

Stations = Annotated[Path, Argument(help="Any table with latitudes and longitudes, or x and y.")]
Value = Annotated[str, option("COLUMN", "What was observed.")]


def _statistic(metavar: str, help: str) -> Any:
    return option(metavar, f"{help} Tuned if not given.")


def _stations(
    length_scale: Annotated[float | None, _statistic("KM", "Of the background's errors.")] = None,
    background_sd: Annotated[float | None, _statistic("SD", "Of the background's errors.")] = None,
    obs_sd: Annotated[float | None, _statistic("SD", "Of a good observation's error.")] = None,
    kernel: Annotated[
        str | None,
        option(
            "NAME",
            "gaussian (the default with --length-scale), matern12, matern32, matern52, soar or "
            "gaspari-cohn. Otherwise a Matérn is chosen.",
        ),
    ] = None,
    gross_probability: Annotated[float | None, option("P", "Of a gross error, a priori.")] = None,
    gross_range: Annotated[float | None, option("WIDTH", "That gross errors spread over.")] = None,
    background: Annotated[
        str | None,
        option("NUMBER|FILE", "A constant, netCDF, GRIB or GeoTIFF. By default, the median."),
    ] = None,
    background_variable: Annotated[str | None, option("NAME", "Which field of that file.")] = None,
    select: Annotated[
        list[str] | None,
        option("DIMENSION=VALUE", "Which time, member or level of it, or `mean`. Repeatable."),
    ] = None,
    units: Annotated[str | None, option("UNIT", "Of the values, such as degC.")] = None,
    terrain: Annotated[
        Path | None, option("FILE", "The ground's height: netCDF, GRIB or GeoTIFF.")
    ] = None,
    vertical_gradient: Annotated[
        float | None, _statistic("PER_KM", "The change with height.")
    ] = None,
    vertical_scale: Annotated[
        float | None, _statistic("METRES", "Of the background's errors.")
    ] = None,
    no_elevation: Annotated[bool, flag("--no-elevation", "Ignore elevations.")] = False,
    pool: Annotated[
        list[str] | None, option("COLUMN", "Take its layers or times as one field. Repeatable.")
    ] = None,
    crs: Annotated[str | None, option("NAME", "What x and y are in, such as EPSG:32632.")] = None,
    covariates: Annotated[
        list[str] | None,
        option("A,B=FILE", "Columns that the mean depends on. With =FILE, from a raster."),
    ] = None,
    classes: Annotated[
        list[str] | None, option("A,B=FILE", "Covariates whose numbers are codes of classes.")
    ] = None,
    transform: Annotated[
        str | None,
        option("NAME", "auto (the default unless an sd is given), none, log or sqrt."),
    ] = None,
    time_scale: Annotated[float | None, _statistic("HOURS", "Of the background's errors.")] = None,
) -> dict[str, Any]:
    return {
        "length_scale": length_scale,
        "background_sd": background_sd,
        "obs_sd": obs_sd,
        "kernel": kernel and kernel.lower(),
        "gross_probability": gross_probability,
        "gross_range": gross_range,
        "background": _number_or_file(background),
        "background_variable": background_variable,
        "select": pairs(select, "--select"),
        "units": units,
        "terrain": terrain,
        "vertical_gradient": vertical_gradient,
        "vertical_scale": vertical_scale,
        "elevation": not no_elevation,
        "pool": pool or (),
        "crs": crs,
        "covariates": ",".join(covariates or ()),
        "classes": ",".join(classes or ()),
        "transform": transform and transform.lower(),
        "time_scale": time_scale,
    }


def _number_or_file(text: str | None) -> float | Path | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return Path(str(text))


def files_in(options: dict[str, Any]) -> list[Path]:
    words = f"{options['covariates']},{options['classes']}".split(",")
    rasters = [Path(word.partition("=")[2].strip()) for word in words if "=" in word]
    return [value for value in options.values() if isinstance(value, Path)] + rasters


describes_stations = option_group("stations", _stations)
