"""Bad input is named before x changes; ordinary input just works."""

import sys

import numpy as np
import odl
import pytest
from problems import Counted, blobs, blur, entries, error, scan

import odl_ddirli as dd
from odl_ddirli.core.compat import IS_ODL_1, tomo

OP = scan(8, 6)
IMAGES = blobs((8, 8), 4)
SINOGRAMS = np.array([OP(image).asarray() for image in IMAGES])
SPACES = {"domain": OP.domain, "range": OP.range}


def spoiled(array, value):
    array = np.array(array, float)
    array.flat[-1] = value
    return array


class NoDerivative(odl.Operator):
    def _call(self, x):
        return OP(x)


class AdjointAsMethod(Counted):
    def adjoint(self):
        return OP.adjoint


def other_learned(space):
    op = dd.ray_transform(space, np.arange(6) * np.pi / 6)
    inputs = [space.one()]
    return dd.learn_operator(inputs, [op(inputs[0])], domain=space, range=op.range)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rhs": spoiled(SINOGRAMS[0], np.nan)}, "`rhs` holds NaN"),
        ({"rhs": spoiled(SINOGRAMS[0], np.inf)}, "`rhs` holds NaN or infinity"),
        ({"rhs": spoiled(SINOGRAMS[0], 1e300)}, "`rhs`.*too large"),
        ({"rhs": SINOGRAMS[0].T}, "`rhs`.*transposed"),
        ({"rhs": SINOGRAMS[0] * 1j}, "`rhs` is complex"),
        ({"rhs": None}, "`rhs`"),
        ({"rhs": scan(8, 6, span=1).range.one()}, "`rhs` lives on another grid"),
        ({"noise_std": -1}, "`noise_std`"),
        ({"noise_level": np.nan}, "`noise_level`"),
        ({"noise_std": 1, "noise_level": 1}, "`noise_level` and `noise_std`"),
        ({"tau": 0}, "`tau`"),
        ({"niter": -1}, "`niter`"),
        ({"niter": 2.5}, "`niter`"),
        ({"omega": -1}, "`omega`"),
        ({"omega": "fast"}, "`omega`"),
        ({"omega": "steepest", "momentum": True}, "`momentum`"),
        ({"omega": "cg", "momentum": True}, "`momentum`"),
        ({"omega": "cg", "op": dd.schlieren_operator(OP)}, "`omega='cg'`.*linear"),
        ({"bounds": (1, 0)}, "`bounds`"),
        ({"bounds": (np.nan, None)}, "`bounds`"),
        ({"momentum": 0.5}, "`momentum`"),
        ({"bounds": 0}, "`bounds`"),
        ({"stop": "never"}, "`stop`"),
        ({"callback": 3}, "`callback`"),
        ({"projection": (0, 1)}, "`projection`"),
        ({"norm": 2}, "`norm`"),
        ({"lam": -1}, "`lam`"),
        ({"lam": lambda k, r: np.nan}, "`lam"),
        ({"momentun": True}, "momentun"),
        ({"checkpoint": "no/such/folder/run.npz"}, "`checkpoint`"),
        ({"learned": np.eye(3)}, "`learned`"),
        ({"learned": other_learned(scan(6).domain)}, "`learned`.*domain"),
        (
            {"learned": other_learned(odl.uniform_discr([0, 0], [1, 1], (8, 8)))},
            "`learned`",
        ),
        ({"learned": NoDerivative(**SPACES)}, "`learned`.*derivative"),
        ({"op": np.eye(3)}, "`op`"),
        ({"op": []}, "`op`"),
        ({"op": NoDerivative(**SPACES)}, "`op`.*derivative"),
        ({"op": NoDerivative(**SPACES, linear=True)}, "`op`.*adjoint"),
        ({"op": AdjointAsMethod(OP)}, "`op`.*@property"),
        ({"op": 2 * AdjointAsMethod(OP)}, "`op`.*@property"),
        ({"op": OP + AdjointAsMethod(OP)}, "`op`.*@property"),
        ({"x": np.zeros((8, 8))}, "`x`"),
        ({"x": odl.rn((8, 9)).zero()}, "`x`"),
        ({"x": OP.domain.element(spoiled(IMAGES[0], np.nan))}, "`x` holds NaN"),
    ],
)
def test_bad_solver_argument(change, message):
    x, learned = OP.domain.one(), dd.learn_operator(IMAGES, SINOGRAMS, **SPACES)
    arguments = {"op": OP, "x": x, "rhs": SINOGRAMS[0], "niter": 3, "learned": learned}
    with pytest.raises((ValueError, TypeError), match=message):
        dd.ddirli(**arguments | change)
    assert (entries(x) == 1).all()


@pytest.mark.parametrize("learner", [dd.learn_operator, dd.learn_kernel_operator])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"inputs": spoiled(IMAGES, np.nan)}, r"`inputs\[3\]` holds NaN"),
        ({"outputs": spoiled(SINOGRAMS, np.inf)}, r"`outputs\[3\]`"),
        ({"outputs": SINOGRAMS[:3]}, "`inputs` has 4 samples but `outputs` has 3"),
        ({"outputs": SINOGRAMS.transpose(0, 2, 1)}, "`outputs`.*transposed"),
        ({"inputs": np.moveaxis(IMAGES, 0, -1)}, "`inputs`.*first axis"),
        ({"inputs": [*IMAGES[:3], np.ones((3, 3))]}, r"`inputs\[3\]` has shape"),
        ({"inputs": [], "outputs": []}, "`inputs` has 0"),
        ({"inputs": 0 * IMAGES}, "`inputs` are all blank"),
        ({"inputs": "digits.npy"}, "load_images"),
        ({"domain": (8, 8)}, "`domain`"),
        ({"ridge": -1}, "`ridge`"),
    ],
)
def test_bad_training_argument(learner, change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        learner(**{"inputs": IMAGES, "outputs": SINOGRAMS, **SPACES} | change)


@pytest.mark.skipif(not IS_ODL_1, reason="ODL 0.8 accepts float64")
def test_float64_ray_transform_names_the_cure():
    space = odl.uniform_discr([-1, -1], [1, 1], (8, 8))
    op = tomo.RayTransform(space, tomo.parallel_beam_geometry(space), impl="astra_cpu")
    with pytest.raises(TypeError, match="dtype='float32'.*precompute"):
        dd.landweber(op, space.zero(), op.range.one(), 1)
    cured = dd.landweber(dd.precompute(op), space.zero(), op.range.one(), 1)
    assert cured.residuals[1] < cured.residuals[0]


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form",
    [read_only, np.asfortranarray, list, np.ndarray.tolist, lambda a: a.astype(">f8")],
)
def test_ordinary_forms_of_input(form):
    def solve(images, sinograms, data):
        learned = dd.learn_operator(images, sinograms, **SPACES)
        x = OP.domain.element(np.asfortranarray(np.zeros((8, 8), "float32")))
        dd.irli(OP, x, data, 2, reference=images)
        return dd.ddirli(OP, x, data, 5, learned=learned).x

    expected = solve(IMAGES, SINOGRAMS, SINOGRAMS[0])
    assert (
        error(solve(form(IMAGES), form(SINOGRAMS), form(SINOGRAMS[0])), expected) < 1e-5
    )


def test_only_x_is_overwritten():
    op, data = blur(), blobs((48,), 1)[0]
    reference, rhs = data.copy(), op.range.element(data.copy())
    x = op.domain.zero()
    assert dd.irli(op, x, rhs, 5, reference=reference).x is x
    assert (reference == data).all() and (entries(rhs) == data).all()


def test_x_may_be_the_data_or_the_reference():
    op = blur()
    data = op(blobs((48,), 1)[0])
    expected = dd.irli(op, data.copy(), data, 5, reference=data).x
    assert error(dd.irli(op, data, data, 5, reference=data).x, expected) == 0


def test_no_steps():
    result = dd.landweber(OP, OP.domain.one(), SINOGRAMS[0], 0)
    assert result.iterations == 0 and (entries(result.x) == 1).all()


def test_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"odl_ddirli\[plots\]"):
        dd.plot_reconstructions({"ones": np.ones((3, 3))})
