import numpy as np
import pytest

from canopykernels.imagery import clouds, observation, spectra
from canopykernels.imagery.cloud_labels import fit_clouds
from canopykernels.imagery.observation import CLOUD, FLAGS, MAYBE_SHADOW, N_BANDS, THERMAL, VALID

BURN = np.array([450, 520, 650, 1100, 1500, 1300])
DARK_CLEARINGS = [
    BURN,
    [350, 400, 450, 750, 1000, 950],
    [300, 340, 380, 600, 800, 750],
    [350, 480, 520, 1400, 1500, 900],
]


def test_a_hint_of_shadow_teaches_the_trees_and_does_not_hide_a_burn():
    """No cloud is in view, so nothing but the hint says that there is shadow."""
    rng, image = np.random.default_rng(0), observation.blank((128, 128))
    shade, burn = np.s_[16:48, 16:112], np.s_[80:112, 16:112]
    ground = np.tile(spectra.FOREST[:, None, None], (1, 128, 128))
    ground[:, *shade] += 0.55 * spectra.SHADE[:, None, None]
    ground[:, *burn] = BURN[:, None, None]
    image[:N_BANDS], image[THERMAL], image[FLAGS] = ground * rng.normal(1, 0.04, (128, 128)), 0, VALID

    def hidden():
        flags, core = image[FLAGS], np.ones((128, 128), bool)
        model, _ = fit_clouds(image[:FLAGS], flags, core, has_qa=True, has_forest=True, trees=7, rng=rng)
        return clouds.screen(image[:FLAGS], flags, model, buffer=1).shadow >= clouds.SUSPECT

    assert hidden()[shade].mean() < 0.01
    for part in (shade, burn):
        image[FLAGS][part] |= MAYBE_SHADOW
    assert hidden()[shade].mean() > 0.99
    assert hidden()[burn].mean() < 0.01


@pytest.mark.parametrize("seed", range(3))
def test_a_burn_outside_the_sample_is_not_taken_for_the_shadow_in_it(seed):
    rng = np.random.default_rng(seed)

    def observed(ground):
        image = observation.blank(ground.shape[1:])
        image[:N_BANDS], image[THERMAL], image[FLAGS] = rng.normal(ground, 25 + 0.04 * ground), 0, VALID
        return image[:FLAGS], image[FLAGS]

    ground = np.tile(spectra.FOREST[:, None, None], (1, 128, 128))
    ground[:, 100:], ground[:, :8] = spectra.OPEN_LAND[1, :, None, None], spectra.THICK_CLOUD[:, None, None]
    ground[:, 16:48] += np.linspace(0.4, 0.75, 128) * spectra.SHADE[:, None, None]
    bands, flags = observed(ground)
    flags[16:48] |= MAYBE_SHADOW
    flags[:8] |= CLOUD
    model, _ = fit_clouds(bands, flags, flags > 0, has_qa=True, has_forest=True, trees=7, rng=rng)
    assert (clouds.screen(bands, flags, model, buffer=1).shadow[17:47] >= clouds.CERTAIN).mean() > 0.95
    for spectrum in DARK_CLEARINGS:
        bands, flags = observed(np.tile(np.reshape(spectrum, (-1, 1, 1)), (1, 32, 32)))
        quality = clouds.screen(bands, flags | MAYBE_SHADOW, model, buffer=0).quality
        assert (quality == clouds.HIGH).mean() < 0.01
        assert np.median(quality) == clouds.LOW
