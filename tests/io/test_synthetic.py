import numpy as np
import pytest

from qwpipe.io.sources import lazy_of
from qwpipe.io.synthetic import Hyperspectral, Seismic, recipe_of
from qwpipe.pipeline.document import load
from qwpipe.pipeline.schema import Synthetic
from tests.helpers import ROOT


@pytest.mark.parametrize(
    "recipe",
    [
        Seismic(shape=(9, 30, 70), noise_band=(10, 50), dead=0.2),
        Seismic(shape=(30, 70)),
        Hyperspectral(shape=(9, 30, 70)),
    ],
)
def test_any_region_holds_the_same_bits_as_the_whole(recipe):
    array = recipe.build()
    region = (slice(2, 7), slice(11, 29), slice(13, 42))[-array.ndim :]
    assert np.array_equal(lazy_of(array.variable).read(region), array.values[region], equal_nan=True)
    assert recipe_of(array.attrs) == recipe


def test_seismic_noise_is_as_asked_and_the_seed_matters():
    recipe = Seismic(shape=(20, 100, 500), noise=0.7, dead=0.25)
    truth = recipe.truth().build().values
    added = recipe.build().values - truth
    assert 0.6 < truth.std() < 1.5 and np.nanstd(added) == pytest.approx(0.7, rel=0.01)
    assert np.isnan(added).all(axis=-1).mean() == pytest.approx(0.25, abs=0.03) == np.isnan(added).mean()
    assert all(abs(np.nanmean(added * np.roll(added, 1, axis))) < 0.005 for axis in range(3))
    assert (
        abs(np.corrcoef(truth.ravel(), Seismic(shape=truth.shape, seed=1, noise=0).build().values.ravel())[0, 1]) < 0.1
    )


def test_band_limited_noise_stays_in_its_band():
    recipe = Seismic(shape=(200, 500), noise=0.7, noise_band=(20, 50))
    added = recipe.build().values - recipe.truth().build().values
    power, hertz = (np.abs(np.fft.rfft(added)) ** 2).sum(axis=0), np.fft.rfftfreq(500, 0.004)
    assert added.std() == pytest.approx(0.7, rel=0.03) and power[(hertz > 14) & (hertz < 56)].sum() > 0.98 * power.sum()


def test_a_scene_has_the_rank_of_its_materials_and_noise_that_varies_by_channel():
    recipe = Hyperspectral(shape=(150, 150, 60), materials=4)
    truth = recipe.truth().build().values.reshape(-1, 60)
    sigma = (recipe.build().values.reshape(-1, 60) - truth).std(axis=0)
    assert np.linalg.matrix_rank(truth, tol=1e-3) == 4 and 0 < truth.min() < truth.max() < 1
    assert 0.024 < sigma.min() < sigma.max() / 2 < 0.051


def test_the_recipes_in_datasets_are_valid_and_show_the_defaults():
    recipes = {path.stem: Synthetic(**load(path).data).recipe() for path in (ROOT / "datasets").glob("*.yaml")}
    assert (recipes["seismic"], recipes["hyperspectral"]) == (Seismic(), Hyperspectral())
