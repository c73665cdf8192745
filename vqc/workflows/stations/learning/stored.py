"""Statistics from a file, set against the network that they are to be used for."""

from vqc._core.notes import Notes
from vqc.errors import InputError
from vqc.io.units import parse as parse_unit
from vqc.workflows.stations.covariance import StationCovariance
from vqc.workflows.stations.mean.background import StationBackground
from vqc.workflows.stations.reports.network import Network

_SURFACES = {
    "sphere": "latitudes and longitudes",
    "plane": "x and y with a unit or a `crs`",
    "unscaled plane": "x and y with no unit or `crs`",
}


def suited(
    model: StationCovariance, network: Network, prior: StationBackground, notes: Notes
) -> StationCovariance:
    """Adapt the statistics to the heights that there are. Refuse other units or another surface."""
    theirs, ours = parse_unit(model.units), parse_unit(network.unit)
    if theirs and ours and (theirs.quantity, theirs.factor) != (ours.quantity, ours.factor):
        raise InputError(
            f"The covariance is in {model.units}, and the values in {network.unit}. Convert the "
            "values, correct their unit with `units`, or tune again."
        )
    if bool(theirs) != bool(ours):
        lacking = "values state" if theirs else "covariance states"
        notes.add(
            "unit_assumed", f"The {lacking} no unit, so {model.units or network.unit} was assumed."
        )
    surface = network.frame.surface
    if model.surface is None and surface == "unscaled plane":
        notes.add(
            "length_unit_assumed",
            "The covariance's lengths are taken to be in the unit of x and y.",
        )
    elif model.surface and model.surface != surface:
        placed = model.variation or any(scale.ratio for scale in model.scale)
        if placed or "unscaled plane" in (surface, model.surface):
            raise InputError(
                f"The covariance was tuned for {_SURFACES[model.surface]}, and the stations have "
                f"{_SURFACES[surface]}. Place them the same way, or tune it again."
            )
    if prior.ground is None and (model.is_vertical or model.vertical_gradient):
        notes.add(
            "vertical_parts_unused",
            "There are no elevations, so the covariance's vertical parts are not used.",
        )
        return model.flattened()
    if prior.ground is not None and model.vertical_gradient is None:
        return model.model_copy(update={"vertical_gradient": prior.gradient})
    return model
