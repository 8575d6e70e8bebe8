"""A model as GeoJSON (RFC 7946), as far as the records give its places. None is made up."""

import msgspec

from monitor.core.errors import InputError
from monitor.core.model import Model
from monitor.core.wording import counted, listed
from monitor.formats.meter_table import MAX_DEGREES, meter_fields
from monitor.formats.powerflow_case import Export


def geojson(model: Model) -> Export:
    """A point for each meter that has coordinates, and a straight line for each line between two of those."""
    meters = [bus for bus in model.buses if not bus.hidden]
    places = {bus.id: (bus.longitude, bus.latitude) for bus in meters if None not in (bus.longitude, bus.latitude)}
    if not places:
        raise InputError(
            "no meter of the model has coordinates; learn it with --meters and a table that has latitude and longitude"
        )
    features = [
        _feature(
            "Point", places[bus.id], {key: cell for key, cell in meter_fields(bus).items() if key not in MAX_DEGREES}
        )
        for bus in meters
        if bus.id in places
    ]
    drawn = [line for line in model.lines if line.from_bus in places and line.to_bus in places]
    features += [_feature("LineString", (places[line.from_bus], places[line.to_bus]), line) for line in drawn]
    notes = []
    if unplaced := [bus.id for bus in meters if bus.id not in places]:
        notes.append(
            f"{counted(len(unplaced), 'meter is', 'meters are')} left out for lack of coordinates: {listed(unplaced)}."
        )
    if left_out := len(model.lines) - len(drawn):
        notes.append(f"{counted(left_out, 'line is', 'lines are')} left out, as an end has no coordinates.")
    return Export(
        msgspec.json.encode({"type": "FeatureCollection", "features": features}).decode() + "\n", tuple(notes)
    )


def _feature(shape: str, coordinates: object, properties: object) -> dict[str, object]:
    return {"type": "Feature", "geometry": {"type": shape, "coordinates": coordinates}, "properties": properties}
