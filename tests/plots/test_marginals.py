"""Pictures of marginals show what the numbers say."""

import numpy as np
import pytest
import torch
from PIL import Image
from scipy.stats import norm

import wpcg
from wpcg.applications.posteriors.job import Infer
from wpcg.core.marginals import Cloud, Gaussian
from wpcg.core.marginals.grid import GridMarginal
from wpcg.core.marginals.lattice import Lattice
from wpcg.core.sampling import even_normal
from wpcg.plots import style
from wpcg.plots.animation import animate
from wpcg.plots.marginals import density_curve


def normal(mean, dim=1):
    return Gaussian(torch.full((dim,), float(mean)).double(), torch.eye(dim).double())


def on_grid(density, dim):
    lattice = Lattice.over(np.full(dim, -8.0), np.full(dim, 8.0), 200)
    mass = density(lattice.points).reshape(lattice.shape)
    return GridMarginal(lattice, mass / mass.sum())


def bell(x):
    return norm.pdf(x).prod(1)


def plot(marginals, problem="problem"):
    result = wpcg.Result(
        "max_iterations", "", marginals, 0.0, 1, 0.0, [], info={"problem": problem}
    )
    figure = result.plot()
    figure.canvas.draw()
    return figure


@pytest.mark.parametrize("marginal", [normal(0), on_grid(bell, 1), Cloud(even_normal(4096, 1))])
def test_every_representation_draws_the_same_density(marginal):
    x, density = density_curve(marginal)
    assert np.abs(density - norm.pdf(x)).max() < 0.015


def test_a_low_wide_mode_is_drawn_beside_a_tall_one():
    marginal = on_grid(lambda x: bell(x + 3) + bell((x - 5) / 0.05) / 0.05**2, 2)
    corners = plot({"a": marginal}).axes[0].collections[-1].get_paths()[0].vertices
    wide = corners[corners[:, 0] < 3]
    assert np.linalg.norm(wide + 3, axis=1) == pytest.approx(2.8, abs=0.15)


def test_a_flat_density_and_a_point_mass_can_be_drawn():
    figure = plot({"flat": on_grid(lambda x: np.ones(len(x)), 2), "point": Cloud(torch.ones(5, 1))})
    assert figure.axes[0].dataLim.size == pytest.approx([16, 16], abs=0.2)
    assert list(figure.axes[1].lines[0].get_xdata()) == [1, 1]


def test_species_share_an_axis_and_parameters_do_not():
    marginals = {r"$\bad$": normal(0), "_b": normal(3)}
    assert len(plot(marginals).axes) == 2
    (axes,) = plot(marginals, "species").axes
    assert len(axes.get_legend().get_texts()) == 2
    assert axes.get_title() == "species (max iterations)"


def test_many_parameters_become_intervals():
    (axes,) = plot({f"b{k}": normal(k) for k in range(30)}).axes
    assert axes.lines[0].get_xdata() == pytest.approx(np.arange(30), abs=1e-9)


@pytest.mark.parametrize("dim", [1, 2])
def test_an_animation_moves_on_fixed_axes(tmp_path, dim):
    path = animate([[normal(3 * k, dim)] for k in range(3)], ["a"], tmp_path / "flow.gif")
    places = []
    with Image.open(path) as gif:
        for k in range(gif.n_frames):
            gif.seek(k)
            pixels = np.asarray(gif.convert("RGB"), float)
            places.append(np.median(np.nonzero(pixels[..., 2] - pixels[..., 0] > 30)[1]))
    first, second = np.diff(places)
    assert first > 0.4 * style.DPI
    assert second == pytest.approx(first, rel=0.1)
    with pytest.raises(wpcg.InputError, match="needs frames"):
        animate([], ["a"], path)


@pytest.mark.parametrize("standardize", [True, False])
@pytest.mark.parametrize("predictors", [1, 4])
def test_a_fits_marginals_say_what_they_are_legibly(standardize, predictors):
    X = 30 * np.random.default_rng(0).normal(size=(20, predictors))
    problem = wpcg.glm(X, X.sum(1), "linear", noise_sd=1, intercept=False, standardize=standardize)
    figure = Infer().plot(wpcg.minimize(problem))
    texts = [t for t in (*figure.texts, *(axes.title for axes in figure.axes)) if t.get_text()]
    words = " ".join(text.get_text() for text in texts)
    assert "Mean field, not the posterior" in words
    assert ("standardised" in words) == standardize
    boxes = [text.get_window_extent() for text in texts]
    assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert all(box.x0 >= 0 and box.x1 <= figure.bbox.x1 for box in boxes)
