"""Distances, areas and the coarsening grid, all safe across the antimeridian."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from geographiclib.geodesic import Geodesic

from mcgw import v1

if TYPE_CHECKING:
    from shapely import Polygon

#: Corners as (longitude, latitude), the order of GeoJSON.
Ring = Sequence[tuple[float, float]]

# No degree of latitude or longitude is longer than this, anywhere on WGS 84.
_METRES_A_DEGREE = 111_700.0
_TILES_HIGH, _MOST_TILES = 64, 100_000


def distance_metres(a: v1.Point, b: v1.Point) -> float:
    line = Geodesic.WGS84.Inverse(a.latitude, a.longitude, b.latitude, b.longitude)
    return float(line["s12"])


class Region:
    """Polygons with holes. An edge takes the short way round; the boundary is inside."""

    def __init__(self, polygons: Sequence[Sequence[Ring]]) -> None:
        import shapely  # brings numpy, which a process with no areas need not load

        self.polygons = polygons
        copies = (flatten(rings, turn) for rings in polygons for turn in (-1, 0, 1))
        #: On the plane of degrees, repeated a turn to the east and to the west.
        self.shape = shapely.union_all([shapely.make_valid(copy) for copy in copies])
        self._shapely = shapely
        shapely.prepare(self.shape)
        _, south, _, north = self.shape.bounds
        self._side = max((north - south) / _TILES_HIGH, 1e-6) if north > south else 1.0
        #: For the tiles that have been visited: wholly inside, wholly outside, or None.
        self._tiles: dict[tuple[float, float], bool | None] = {}

    def contains(self, latitude: float, longitude: float) -> bool:
        """Asking shapely costs as much as all else that is done to a report, so tiles remember."""
        tile = (latitude // self._side, longitude // self._side)
        try:
            inside = self._tiles[tile]
        except KeyError:
            if len(self._tiles) >= _MOST_TILES:
                self._tiles.clear()
            inside = self._tiles[tile] = self._judge_tile(*tile)
        if inside is None:
            return bool(self._shapely.intersects_xy(self.shape, longitude, latitude))
        return inside

    def _judge_tile(self, row: float, column: float) -> bool | None:
        west, south, size = (column - 0.01) * self._side, (row - 0.01) * self._side, self._side
        box = self._shapely.box(west, south, west + 1.02 * size, south + 1.02 * size)
        return True if self.shape.contains(box) else None if self.shape.intersects(box) else False


def flatten(rings: Sequence[Ring], turn: int = 0) -> "Polygon":
    """A shell and its holes on the plane of degrees, `turn` times 360 degrees to the east."""
    import shapely

    shell = _unwrap(rings[0], turn)
    middle = (min(x for x, _ in shell) + max(x for x, _ in shell)) / 2
    holes = [_unwrap(hole, round((middle - hole[0][0]) / 360)) for hole in rings[1:]]
    return shapely.Polygon(shell, holes)


def _unwrap(ring: Ring, turn: int) -> Ring:
    """The ring, closed, with no jump at the antimeridian.

    An edge between 180 and -180 has no length, unless the ring makes sense only if it spans the
    globe. A ring that goes right round the globe encloses the nearer pole.
    """
    import shapely

    corners = _walk(ring, turn, spanning=False)
    longitudes = {longitude for longitude, _ in ring}
    if {-180, 180} <= longitudes and not (_closes(corners) and shapely.Polygon(corners).is_valid):
        spanning = _walk(ring, turn, spanning=True)
        if _closes(spanning) and shapely.Polygon(spanning).is_valid:
            return spanning
    if _closes(corners):
        return corners
    pole = math.copysign(90, sum(latitude for _, latitude in ring))
    # Cut the cap open at the corner nearest the pole, where the cut crosses no edge.
    start = min(range(len(ring)), key=lambda index: abs(pole - ring[index][1]))
    corners = _walk([*ring[start:], *ring[:start]], turn, spanning=False)
    return [*corners, (corners[-1][0], pole), (corners[0][0], pole), corners[0]]


def _walk(ring: Ring, turn: int, spanning: bool) -> Ring:
    corners = []
    previous = ring[0][0]
    for longitude, latitude in (*ring, ring[0]):
        step = longitude - previous
        if abs(step) > 180 and not (spanning and abs(step) == 360):
            turn -= round(step / 360)
        corners.append((longitude + 360 * turn, latitude))
        previous = longitude
    return corners


def _closes(corners: Ring) -> bool:
    return corners[0] == corners[-1]


class Fence:
    """An Area of the contract, ready to be asked about points."""

    def __init__(self, area: v1.Area) -> None:
        self._arc = area.arc
        corners = [(corner.longitude, corner.latitude) for corner in area.polygon.corners]
        self._region = Region([[corners]]) if corners else None

    def contains(self, point: v1.Point) -> bool:
        if self._region:
            return self._region.contains(point.latitude, point.longitude)
        arc, centre = self._arc, self._arc.centre
        line = Geodesic.WGS84.Inverse(
            centre.latitude, centre.longitude, point.latitude, point.longitude
        )
        width = arc.included_degrees if arc.HasField("included_degrees") else 360
        return bool(
            arc.inner_radius_metres <= line["s12"] <= arc.radius_metres
            and (line["s12"] == 0 or (line["azi1"] - arc.offset_degrees) % 360 <= width)
        )


class Cell(NamedTuple):
    south: float
    west: float
    north: float
    east: float

    @property
    def centre(self) -> tuple[float, float]:
        return (self.south + self.north) / 2, (self.west + self.east) / 2

    @property
    def radius_metres(self) -> float:
        """No point of the cell is further than this from its centre."""
        widest = 0 if self.south < 0 < self.north else min(abs(self.south), abs(self.north))
        width = (self.east - self.west) * math.cos(math.radians(widest))
        return math.ceil(math.hypot(self.north - self.south, width) * _METRES_A_DEGREE / 2)


class Grid:
    """A fixed grid of cells about `side` metres each way. Averaging gets nothing out of it."""

    def __init__(self, side: float) -> None:
        self._rows = max(1, math.floor(180 * 110_574 / side))
        self._height = 180 / self._rows
        self._columns: dict[int, int] = {}

    def index(self, latitude: float, longitude: float) -> tuple[int, int]:
        row = int((latitude + 90) / self._height)
        if row >= self._rows:  # the north pole
            row = self._rows - 1
        columns = self._columns.get(row) or self._count_columns(row)
        return row, int((longitude + 180) / 360 * columns) % columns

    def cell(self, latitude: float, longitude: float) -> Cell:
        row, column = self.index(latitude, longitude)
        south, width = row * self._height - 90, 360 / self._columns[row]
        return Cell(south, column * width - 180, south + self._height, (column + 1) * width - 180)

    def _count_columns(self, row: int) -> int:
        middle = math.radians((row + 0.5) * self._height - 90)
        self._columns[row] = max(1, math.floor(360 * math.cos(middle) / self._height))
        return self._columns[row]
