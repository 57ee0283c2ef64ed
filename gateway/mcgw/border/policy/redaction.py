"""What a rule's terms take out of reports: elements, precision, and events that betray either."""

from collections.abc import Iterable, Sequence
from functools import lru_cache

from mcgw import v1
from mcgw.border.policy import field_allowlist
from mcgw.model.batches import Batch
from mcgw.model.geometry import Grid
from mcgw.model.locations import ELEMENT_FIELDS, has_element
from mcgw.model.reporting import AREA_EVENTS, NETWORK_EVENTS

_COARSE_ELEMENTS = frozenset[int]({v1.ELEMENT_POINT, v1.ELEMENT_ACCURACY})
_NETWORK_ELEMENTS = {v1.ELEMENT_ECGI, v1.ELEMENT_NCGI, v1.ELEMENT_MBMS_SAIS}
_MOST_CELLS = 50_000


class Redactor:
    def __init__(self, elements: frozenset[int], ue_label: bool, precision: float | None) -> None:
        # Beside a coarse position, any other element would give the true one away.
        self.elements = elements
        if precision:
            self.elements = _COARSE_ELEMENTS if v1.ELEMENT_POINT in elements else frozenset()
        self.shows_label = ue_label
        self.keeps_point = v1.ELEMENT_POINT in self.elements
        self.precision = precision
        self._grid = Grid(precision or 1)
        self._cells: dict[tuple[int, int], tuple[bytes, float]] = {}
        withheld = {
            field
            for element, fields in ELEMENT_FIELDS.items()
            for field in fields
            if element not in self.elements
        }
        if v1.ELEMENT_ALTITUDE not in self.elements:
            withheld.add("vertical_accuracy_metres")
        self.location_fields = field_allowlist.LOCATION_FIELDS - withheld
        self.report_fields = field_allowlist.REPORT_FIELDS - (set() if ue_label else {"ue_label"})

        #: Events that say something of a withheld element.
        self.hidden_events: set[int] = set()
        if precision or not self.keeps_point:
            self.hidden_events |= AREA_EVENTS | {v1.TRIGGER_EVENT_DISTANCE}
        if not self.elements >= _NETWORK_ELEMENTS:
            self.hidden_events |= NETWORK_EVENTS
        self.shown_events = set(v1.TriggerEvent.values()) - self.hidden_events

    def shows_all_of(self, other: "Redactor") -> bool:
        """Whether the other leaves nothing of a location that this one takes out."""
        return self.elements >= other.elements and (self.precision or 0) <= (other.precision or 0)

    def leaves_something(self, report: v1.Report) -> bool:
        """Drops the locations that it would leave empty. Returns whether any is left."""
        for index in reversed(range(len(report.locations))):
            location = report.locations[index]
            for field, _ in location.ListFields():
                if field.name not in self.location_fields:
                    location.ClearField(field.name)  # type: ignore[arg-type]
            if not has_element(location):
                del report.locations[index]
        return bool(report.locations)

    def apply(self, reports: Sequence[v1.Report], batch: Batch) -> None:
        """Redact reports of a batch, in place. Only fields that occur in the batch cost time."""
        withheld = batch.location_fields - self.location_fields
        if withheld or self.precision:
            if batch.single:
                locations = [report.locations[0] for report in reports]
            else:
                locations = [each for report in reports for each in report.locations[:]]
            for name in withheld:
                for location in locations:
                    location.ClearField(name)  # type: ignore[arg-type]
            if self.precision:
                self._coarsen(e for e in locations if batch.all_points or e.HasField("point"))
        for name in batch.report_fields - self.report_fields:
            for report in reports:
                report.ClearField(name)  # type: ignore[arg-type]
        if not batch.triggers <= self.shown_events:
            for report in reports:
                if report.trigger not in self.shown_events:
                    report.trigger = v1.TRIGGER_EVENT_UNDISCLOSED

    def _coarsen(self, locations: Iterable[v1.Location]) -> None:
        """Snap each point to the centre of its cell."""
        cells = self._cells
        index_of = self._grid.index
        for location in locations:
            point = location.point
            data, radius = cells.get(index_of(point.latitude, point.longitude)) or self._cell(point)
            own = location.horizontal_accuracy_metres
            location.MergeFromString(data)
            # The accuracy is a whole number of cell radii, since its digits could be a fingerprint.
            if own > radius:
                location.horizontal_accuracy_metres = (min(own, 1e8) // radius + 2) * radius

    def _cell(self, point: v1.Point) -> tuple[bytes, float]:
        """The coarse location of a point's cell, serialised, and the cell's radius."""
        if len(self._cells) >= _MOST_CELLS:
            self._cells.clear()
        cell = self._grid.cell(point.latitude, point.longitude)
        coarse = v1.Location(
            point=v1.Point(latitude=cell.centre[0], longitude=cell.centre[1]),
            horizontal_accuracy_metres=2 * cell.radius_metres,
            precision_metres=self.precision,
        )
        index = self._grid.index(point.latitude, point.longitude)
        self._cells[index] = coarse.SerializeToString(), cell.radius_metres
        return self._cells[index]


#: Rules that take out the same share one redactor, so that their reports are done together.
shared_redactor = lru_cache(maxsize=64)(Redactor)
