import numpy as np

from canopykernels.imagery import clouds, observation, spectra
from canopykernels.imagery.cloud_labels import fit_clouds
from canopykernels.imagery.observation import FLAGS, MAYBE_SHADOW, N_BANDS, THERMAL, VALID

BURN = np.array([450, 520, 650, 1100, 1500, 1300])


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
