import math
import random

import pytest
import shapely
from hypothesis import example, given
from hypothesis import strategies as st

from mcgw import v1
from mcgw.model.geometry import Fence, Grid, Region, distance_metres


def at(latitude, longitude):
    return v1.Point(latitude=latitude, longitude=(longitude + 180) % 360 - 180)


def star(chance, east):
    """A polygon round (20, east), mostly concave."""
    angles = [(index + chance.random()) * math.tau / 7 for index in range(7)]
    reaches = [chance.uniform(1, 8) for _ in angles]
    corners = [
        at(20 + reach * math.sin(angle), east + reach * math.cos(angle))
        for angle, reach in zip(angles, reaches, strict=True)
    ]
    return v1.Area(polygon={"corners": corners})


def sector(chance, east):
    arc = v1.Arc(centre=at(20, east), radius_metres=800_000, inner_radius_metres=100_000)
    arc.offset_degrees, arc.included_degrees = chance.uniform(0, 359), chance.uniform(90, 360)
    return v1.Area(arc=arc)


@pytest.mark.parametrize("shape", [star, sector])
def test_moving_area_and_point_together_changes_no_verdict(shape):
    seen = set()
    for seed in range(25):
        chance = random.Random(seed)
        points = [(chance.uniform(11, 29), chance.uniform(-9, 9)) for _ in range(20)] + [(20, 180)]
        verdicts = set()
        for east in (0, 180, chance.uniform(172, 188), chance.uniform(-180, 180)):
            fence = Fence(shape(random.Random(seed), east))
            verdicts.add(tuple(fence.contains(at(y, x + east)) for y, x in points))
        assert len(verdicts) == 1, seed
        seen.update(*verdicts)
    assert seen == {True, False}


def test_a_hole_may_lie_on_the_other_side_of_the_antimeridian():
    shell = [(170, 0), (-170, 0), (-170, 10), (170, 10)]
    region = Region([[shell, [(-178, 4), (-176, 4), (-176, 6), (-178, 6)]]])
    longitudes = [0, 175, 180, -180, -177, -175, -169]
    wanted = [False, True, True, True, False, True, False]
    assert [region.contains(5, each) for each in longitudes] == wanted


def test_a_ring_round_the_globe_encloses_the_nearer_pole():
    region = Region([[[(0, -80), (120, -80), (-120, -80)]]])
    assert all(region.contains(-85, each) for each in (-180, -60, 0, 60, 180))
    assert not region.contains(-75, 0)


def test_a_band_from_edge_to_edge_of_the_map_spans_the_globe():
    region = Region([[[(-180, -10), (180, -10), (180, 10), (-180, 10)]]])
    assert region.contains(0, 0) and not region.contains(11, 0)


def test_distance_takes_the_short_way():
    assert distance_metres(at(0, 179.5), at(0, -179.5)) == pytest.approx(111_319.5, abs=0.1)


SIDES = st.sampled_from([1, 100, 1000, 50_000, 1_000_000])


@given(
    SIDES, st.floats(-90, 90), st.floats(-180, 180), st.floats(0.01, 0.99), st.floats(0.01, 0.99)
)
@example(1000, 90, 180, 0.5, 0.5)
@example(1000, -90, -180, 0.5, 0.5)
def test_all_of_a_cell_snaps_to_one_centre_whose_radius_covers_it(side, y, x, up, along):
    cell = Grid(side).cell(y, x)
    other = (
        cell.south + up * (cell.north - cell.south),
        cell.west + along * (cell.east - cell.west),
    )
    assert Grid(side).cell(*other) == Grid(side).cell(*cell.centre) == cell
    for point in ((y, x), other):
        assert distance_metres(at(*point), at(*cell.centre)) <= cell.radius_metres


@given(SIDES, st.floats(-80, 80), st.floats(-180, 180))
def test_a_cell_is_about_as_large_as_agreed(side, latitude, longitude):
    cell = Grid(side).cell(latitude, longitude)
    middle = cell.centre[0]
    height = distance_metres(at(cell.south, 0), at(cell.north, 0))
    width = distance_metres(at(middle, cell.west), at(middle, cell.east))
    assert 0.95 * side <= min(height, width) and max(height, width) <= 1.2 * side


def test_the_remembered_tiles_agree_with_the_shape():
    chance = random.Random(1)
    spikes = enumerate([1, 0.4] * 9)
    star = [(r * math.cos(i * math.pi / 9), r * math.sin(i * math.pi / 9)) for i, r in spikes]
    region = Region([[star, [(-0.1, -0.1), (0.1, -0.1), (0, 0.1)]]])
    points = [*star, *((chance.uniform(-1.1, 1.1), chance.uniform(-1.1, 1.1)) for _ in range(9000))]
    for x, y in points:
        assert region.contains(y, x) == shapely.intersects_xy(region.shape, x, y)
