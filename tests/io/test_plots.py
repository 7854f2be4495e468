import sys

import matplotlib.pyplot as plt
import numpy as np
import odl
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

from odl_ddirli import Result, StopReason, reconstruct
from odl_ddirli.plots import plot_diagnostics, plot_reconstructions

IMAGE = np.arange(12.0).reshape(3, 4)


@pytest.fixture(autouse=True)
def headless():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def result_of(x, **fields):
    return Result(x, 0, StopReason.MAX_ITERATIONS, "", **fields)


def run(residuals, lambdas=(), learned=(), **parameters):
    return result_of(
        None,
        residuals=residuals,
        lambdas=lambdas,
        learned_residuals=learned,
        parameters=parameters,
    )


def shown(figure):
    return [image for ax in figure.axes for image in ax.images]


def test_picture_is_upright_and_to_scale():
    space = odl.uniform_discr([0, 0], [2, 1], (8, 8))
    top_right = space.element(lambda p: 1.0 * ((p[0] > 1) & (p[1] > 0.5)))
    figure = plot_reconstructions({"corner": result_of(top_right)})
    figure.canvas.draw()
    pixels, box = np.asarray(figure.canvas.buffer_rgba()), figure.axes[0].bbox
    greys = [
        [
            pixels[-int(box.y0 + y * box.height), int(box.x0 + x * box.width), 0]
            for x in (0.25, 0.75)
        ]
        for y in (0.75, 0.25)
    ]
    assert greys == [[0, 255], [0, 0]]
    assert box.width == pytest.approx(2 * box.height)


@pytest.mark.parametrize(
    "options, limits",
    [
        ({}, (-11, 22)),
        ({"truth": IMAGE}, (0, 11)),
        ({"truth": 0 * IMAGE}, (0, 1)),
        ({"truth": IMAGE, "clim": (2, 3)}, (2, 3)),
    ],
)
def test_one_grey_scale_and_one_bar(options, limits):
    images = {"a": 2 * IMAGE, "b": -IMAGE, "diverged": IMAGE + np.inf}
    figure = plot_reconstructions(images, columns=2, **options)
    labels = ["Truth"] * ("truth" in options) + list(images)
    assert [ax.get_title() for ax in figure.axes[:-1]] == labels
    assert {image.get_clim() for image in shown(figure)} == {limits}
    assert figure.axes[-1].get_ylim() == limits


def test_complex_volume_shows_the_modulus_of_its_middle():
    volume = np.arange(60.0).reshape(3, 4, 5)
    element = odl.cn(volume.shape).element((3 + 4j) * volume)
    (image,) = shown(plot_reconstructions({"volume": element}))
    assert_allclose(image.get_array(), 5 * volume[:, :, 2].T)


def test_signals_are_curves_over_their_grid():
    signal = odl.uniform_discr(0, 4, 4).element([1, 3, 2, 0])
    figure = plot_reconstructions({"double": 2 * signal}, truth=signal)
    truth, double = figure.axes[1].lines
    assert_array_equal(double.get_data(), [[0.5, 1.5, 2.5, 3.5], [2, 6, 4, 0]])
    assert_array_equal(truth.get_ydata(), [1, 3, 2, 0])
    assert figure.axes[0].get_ylim() == figure.axes[1].get_ylim()


def test_diagnostics_are_the_papers():
    a, b, c, d = plot_diagnostics(
        {
            "IRLI": run([8, 6, 3], [0.25, 0.06], noise_level=2, tau=1.5),
            "DDIRLI": run([8, 4, 2], [0.5, 0.1], [4, 1], noise_level=2, tau=1.5),
        }
    ).axes
    curves = [[list(line.get_ydata()) for line in ax.lines] for ax in (a, b, c, d)]
    assert curves == [[[8, 6, 3], [8, 4, 2], [3, 3]], [[0.5, 0.1]], [[2, 4]], [[4, 40]]]
    assert [ax.get_yscale() for ax in (a, b, c, d)] == ["log", "log", "linear", "log"]
    assert a.lines[1].get_color() == d.lines[0].get_color() != a.lines[0].get_color()


def test_diagnostics_of_a_reconstruction_show_its_maps():
    residual, aside = np.arange(30.0).reshape(5, 6) / 10, np.zeros((5, 6), bool)
    aside[:, 2] = True
    maps = {
        "whitened_residual": residual,
        "noise_std": np.where(aside, np.inf, 1),
        "set_aside": aside,
        "prior_trust": 1.0 * (IMAGE > 5),
    }
    figure = plot_diagnostics(result_of(IMAGE, maps=maps))
    image, left, marks, trust = (picture.get_array() for picture in shown(figure))
    assert_array_equal(image, IMAGE.T)
    assert_array_equal(left.filled(-1), np.where(aside, -1, residual))
    assert_array_equal(marks, aside)
    assert_array_equal(trust, IMAGE.T > 5)


def test_one_outlier_in_a_large_scan_can_be_seen():
    aside = np.zeros((2000, 2000), bool)
    aside[1001, 777] = True
    maps = {"whitened_residual": np.zeros((4, 4)), "set_aside": aside}
    figure = plot_diagnostics(result_of(None, maps=maps))
    figure.canvas.draw()
    pixels, box = np.asarray(figure.canvas.buffer_rgba()), shown(figure)[1].axes.bbox
    rows = slice(5 - int(box.y1), -5 - int(box.y0))
    assert pixels[rows, int(box.x0) + 5 : int(box.x1) - 5, 0].min() < 128


@pytest.mark.parametrize(
    "space",
    [
        odl.rn(9),
        odl.cn((4, 5)),
        odl.rn((3, 4, 5, 2)),
        odl.ProductSpace(odl.rn((4, 5)), odl.rn(7)),
    ],
)
def test_diagnostics_of_a_reconstruction_on_any_space(space):
    result = reconstruct(odl.IdentityOperator(space), space.one(), noise_std=0.1)
    figure = plot_diagnostics(result)
    figure.canvas.draw()
    titles = [ax.get_title() for ax in figure.axes if ax.get_title()]
    assert titles == ["Image", "Residual over noise", "Set aside: 0 samples"]


@pytest.mark.filterwarnings(
    "error::RuntimeWarning", "error::UserWarning", "ignore::DeprecationWarning"
)
@pytest.mark.parametrize(
    "result, panels", [(run([1.0]), 1), (run([0, 0], [0], [0]), 4)]
)
def test_diagnostics_of_runs_with_nothing_to_do(result, panels):
    figure = plot_diagnostics(result)
    figure.canvas.draw()
    assert len(figure.axes) == panels


@pytest.mark.parametrize(
    "plot, data",
    [(plot_reconstructions, {"a": IMAGE}), (plot_diagnostics, run([2, 1]))],
)
def test_files_and_open_figures(plot, data, tmp_path, monkeypatch):
    path = tmp_path / "figure.PNG"
    assert plot(data, path=str(path), title="Test").get_suptitle() == "Test"
    written = path.read_bytes()
    assert written.startswith(b"\x89PNG") and plt.get_fignums() == []
    assert plot(data) is plt.gcf()
    with pytest.raises(ValueError, match="`path`"):
        plot(data, path=tmp_path / "figure")

    def fail_halfway(self, file, **options):
        file.write_bytes(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(Figure, "savefig", fail_halfway)
    with pytest.raises(OSError, match="disk full"):
        plot(data, path=path)
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == written

    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"odl_ddirli\[plots\]"):
        plot(data)


@pytest.mark.parametrize(
    "options, error",
    [
        ({"images": [IMAGE]}, TypeError),
        ({"images": {}}, ValueError),
        ({"images": {"a": None}}, TypeError),
        ({"images": {"a": (odl.rn(2) ** 2).one()}}, TypeError),
        ({"truth": np.ones((2, 2, 2, 2))}, ValueError),
        ({"truth": IMAGE[0]}, ValueError),
        ({"clim": (1, 0)}, ValueError),
        ({"clim": 1}, ValueError),
        ({"columns": 0}, ValueError),
    ],
)
def test_bad_arguments_leave_no_figure(options, error):
    with pytest.raises(error, match=next(iter(options))):
        plot_reconstructions(**{"images": {"a": IMAGE}, **options})
    assert plt.get_fignums() == []


@pytest.mark.parametrize("results, error", [({}, ValueError), ([run([1])], TypeError)])
def test_bad_results(results, error):
    with pytest.raises(error, match="`results`"):
        plot_diagnostics(results)


def test_a_volume_is_cut_three_ways(tmp_path):
    space = odl.uniform_discr([0, 0, 0], [4, 6, 4], (4, 6, 8))
    values = np.arange(192.0).reshape(4, 6, 8)
    figure = plot_reconstructions({"a": space.element(values)}, path=tmp_path / "a.png")
    cuts = values[:, :, 4], values[:, 3], values[2]
    for ax, cut, aspect in zip(figure.axes, cuts, (1, 0.5, 0.5), strict=False):
        np.testing.assert_array_equal(ax.images[0].get_array(), cut.T)
        assert ax.get_aspect() == aspect
    assert [ax.get_ylabel() for ax in figure.axes[:3]] == ["y", "z", "z"]
