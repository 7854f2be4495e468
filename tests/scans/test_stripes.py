"""A cell's fault is told from a wall, an edge and a wire by the cells beside it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from odl_ddirli.scans.scan import Scan
from odl_ddirli.scans.stripes import Stripes, wanders

VIEWS, CELLS = 7, 80
# With the axis at the detector's end, nothing has a twin on the other side.
SCAN = Scan(1.0, np.arange(VIEWS), axis=0.0, travel=1, still=1.0, pixel=1.0)


def stripes_in(profile, levels):
    values = np.tile(profile[:, None], (VIEWS, 1, 1))
    found = Stripes(SCAN, values).no_edge_explains(
        levels[None, :, None], np.arange(VIEWS)[None], values, 0 * values + 1e-3
    )
    return np.flatnonzero(found).tolist()


def disc(radius):
    """The area of a disc in each cell's strip, in closed form."""
    sines = np.minimum(np.arange(CELLS + 1) / radius, 1)
    return radius**2 * np.diff(np.arcsin(sines) + sines * np.sqrt(1 - sines**2))


@given(st.floats(20, 70), st.floats(0.05, 15), st.floats(-0.1, 0.1))
def test_no_single_cell_of_a_wall_is_a_stripe(radius, thickness, slope):
    profile = disc(radius) - disc(radius - thickness)
    for cell in range(int(radius) - 4, int(radius) + 3):
        for level in 0.3 * profile.max(), -0.3 * profile.max():
            levels = level * (np.arange(CELLS) == cell)
            assert not stripes_in(profile + slope * np.arange(CELLS), levels)


@pytest.mark.parametrize("cells", [[30], [30, 31], [30, 32], [30, 31, 32, 33]])
@given(size=st.floats(0.05, 100), sign=st.sampled_from([-1, 1]))
def test_offsets_on_a_smooth_shadow_are_stripes(cells, size, sign):
    offsets = np.zeros(CELLS)
    offsets[cells] = sign * size
    assert stripes_in(disc(70) / 140 + offsets, offsets) == cells


def test_a_level_that_the_data_do_not_show_is_no_stripe():
    spike = 1.0 * (np.arange(CELLS) == 30)
    assert not stripes_in(0.1 * spike, spike) and not stripes_in(spike, -spike)


def test_a_trace_wanders_and_a_fault_beside_it_does_not():
    levels = np.zeros((12, 20, 1))
    levels[np.arange(12), np.repeat([5, 6, 7, 6], 3)] = 1
    levels[2:6, 12:14] = 1
    assert np.array_equal(wanders(levels, levels > 0)[:, :10], levels[:, :10] > 0)
    assert not wanders(levels, levels > 0)[:, 10:].any()
