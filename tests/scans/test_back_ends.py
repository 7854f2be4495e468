"""The checks of a scan ask the operator where its axis is."""

import numpy as np
import odl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import odl_ddirli as dd
from odl_ddirli.core.compat import tomo
from odl_ddirli.scans.beam import beam_of
from odl_ddirli.scans.diagnosis import diagnose

SPACE = odl.uniform_discr([-16, -16], [16, 16], (32, 32), dtype="float32")
VIEWS = odl.uniform_partition(0, np.pi, 40)


def geometry(offset=0.0, **options):
    cells = odl.uniform_partition(offset - 28, offset + 28, 56)
    return tomo.Parallel2dGeometry(VIEWS, cells, **options)


def stranger(stated, computed):
    """A transform with one geometry, on a back end of a user's that has another."""
    exact = tomo.RayTransform(SPACE, computed, impl=dd.FastBackend)

    class BackEnd:
        def __init__(self, geometry, vol_space, proj_space):
            self.sinograms = proj_space

        def call_forward(self, x, out=None):
            out = self.sinograms.element() if out is None else out
            out.assign(self.sinograms.element(exact(x).asarray()))
            return out

        call_backward = None

    return tomo.RayTransform(SPACE, stated, impl=BackEnd), exact


def causes(op, data):
    std = np.full(data.shape, 0.01)
    return [finding.cause for finding in diagnose(op, data, std) if finding.certain]


def data_of(op):
    return op(odl.phantom.shepp_logan(SPACE, modified=True)).asarray()


@given(st.floats(-8, 8), st.floats(-3, 3), st.floats(0.2, 6), st.booleans())
def test_the_frame_is_that_of_the_back_end(offset, shift, turn, is_honoured):
    towards = {"det_pos_init": (-np.sin(turn), np.cos(turn))}
    stated = geometry(offset, translation=(shift, 1), **towards)
    op, exact = stranger(stated, stated if is_honoured else geometry())
    found, expected = beam_of(op), beam_of(exact)
    assert found.offset == pytest.approx(expected.offset, abs=0.02)
    np.testing.assert_allclose(found.grid_centre, expected.grid_centre, atol=0.02)
    np.testing.assert_allclose(found.along, expected.along, atol=1e-9)


def test_only_a_back_end_that_drops_the_offset_is_told_so():
    honouring, exact = stranger(geometry(3), geometry(3))
    assert not causes(honouring, data_of(exact))
    dropping, centred = stranger(geometry(3), geometry())
    assert causes(dropping, data_of(exact)) == ["ignored offset"]
    assert causes(honouring, data_of(centred)) == ["axis"]


def test_a_back_end_that_cannot_run_is_taken_at_its_word():
    op = tomo.RayTransform(SPACE.astype("float64"), geometry(3), impl="astra_cpu")
    broken = stranger(geometry(3), geometry(3))[0]
    broken.get_impl().call_forward = None
    assert (beam_of(op).offset, beam_of(broken).offset) == (0, pytest.approx(3))


def test_scikit_image_turns_about_a_pixels_centre():
    pytest.importorskip("skimage")
    op = tomo.RayTransform(SPACE, geometry(), impl="skimage")
    np.testing.assert_allclose(abs(beam_of(op).grid_centre), 0.5, atol=0.02)
    assert not causes(op, data_of(op))
