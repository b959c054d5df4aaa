import json

import numpy as np
import pytest

import qwpipe
from qwpipe import QWP, QwpipeError
from tests.helpers import cube, no_compute, noise, section


def values(tree, level=3):
    return tree[f"level_{level}"]["coefficients"].values


@pytest.mark.parametrize(
    ("rule", "gain"),
    [
        ("hard", lambda r: r > 1),
        ("soft", lambda r: np.maximum(1 - 1 / r, 0)),
        ("garrote", lambda r: np.maximum(1 - r**-2, 0)),
    ],
)
@pytest.mark.parametrize("scale", [1, 1e-25, 1e25])
def test_rules(rule, gain, scale):
    tree = qwpipe.forward(cube(3, 40, 50) * np.float32(scale), dims=("crossline", "time"))
    z = values(tree)
    result = values(qwpipe.threshold(tree, rule=rule, value=1.5 * scale))
    assert result.dtype == np.complex64
    np.testing.assert_allclose(result, z * gain(np.abs(z.astype(complex)) / (1.5 * scale)), atol=1e-5 * scale)


@pytest.mark.parametrize("shape", [(200,), (40, 50), (9, 20, 30)])
def test_sigmas_counts_in_the_rms_of_the_noises_coefficients(shape):
    tree = qwpipe.forward(cube(*shape))
    expected = values(qwpipe.threshold(tree, value=2 * 0.4 * 2 ** (len(shape) / 2)))
    assert np.allclose(values(qwpipe.threshold(tree, sigmas=2, sigma=0.4)), expected, atol=1e-5)


def test_the_estimated_noise_is_used_and_recorded():
    tree = qwpipe.forward(section(300, 400) + 0.5 * noise(300, 400), tile=128)
    with no_compute():
        estimated = qwpipe.threshold(tree, sigmas=1)
    qwpipe.write(estimated, "c.zarr")
    stored = qwpipe.read("c.zarr")
    (record,) = json.loads(stored.attrs["qwpipe_measured"])
    assert record["sigma"] == pytest.approx(0.5, rel=0.05)
    assert np.array_equal(values(stored), values(estimated))
    given = qwpipe.threshold(tree, sigmas=1, sigma=0.5)
    assert np.mean(values(stored) != 0) == pytest.approx(np.mean(values(given) != 0), abs=0.03)


@pytest.mark.parametrize("keep", [0, 0.01, 0.3, 1])
def test_keep_is_a_fraction_of_the_whole_array_not_of_each_tile(keep):
    x = noise(128, 256)
    x[:, 128:] *= 1e-3
    kept = qwpipe.threshold(qwpipe.forward(x, tile=32), rule="hard", keep=keep).qwp.sel() != 0
    assert float(kept.mean()) == pytest.approx(keep, abs=3e-4)
    assert (0 < keep < 1 and kept[..., :16].sum() > 10 * kept[..., 16:].sum()) or keep in (0, 1)


def test_only_the_chosen_levels_bands_and_branches_change():
    tree = qwpipe.forward(cube(40, 50), QWP([2, 3]))
    result = qwpipe.threshold(tree, keep=0, levels=[3], bands=[(0, 1), (2, 5)], branches=["-"])
    expected = values(tree)
    expected[:, :, 1, [0, 2], [1, 5]] = 0
    assert np.array_equal(values(result), expected) and np.array_equal(values(result, 2), values(tree, 2))


def test_the_argument_is_left_as_it_was():
    tree = qwpipe.forward(cube(40, 50)).compute()
    before = values(tree).copy()
    qwpipe.threshold(tree, value=2).compute()
    assert np.array_equal(values(tree), before)


@pytest.mark.parametrize("amount", [{"value": 0}, {"sigmas": 2}, {"keep": 0.5}])
@pytest.mark.parametrize("rule", ["hard", "soft", "garrote"])
def test_zeros_stay_zeros(rule, amount):
    assert not qwpipe.inverse(qwpipe.threshold(qwpipe.forward(np.zeros((20, 30))), rule=rule, **amount)).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "exactly one of value, sigmas and keep"),
        ({"value": 1, "keep": 0.1}, "got value and keep"),
        ({"keep": 10}, "keep is 10; give a finite number from 0 to 1"),
        ({"value": -1}, "value is -1"),
        ({"sigmas": 1, "sigma": np.nan}, "sigma is nan"),
        ({"value": 1, "sigma": 1}, "give sigmas too"),
        ({"value": 1, "rule": "sof"}, "did you mean 'soft'"),
        ({"value": 1, "levels": [5]}, "no level 5"),
        ({"value": 1, "bands": []}, "cannot be empty"),
    ],
)
def test_mistakes_are_explained(arguments, message):
    with pytest.raises(QwpipeError, match=message):
        qwpipe.threshold(qwpipe.forward(cube(8, 8)), **arguments)
