import numpy as np
import pytest

import bayes_cortex as bc


def test_there_are_48_distinct_drawings_at_every_scale():
    images, names = bc.tasks.pictures([0.6, 1.3])
    assert images.shape == (96, 32, 32)
    assert (len(set(names)), len(np.unique(images, axis=0))) == (48, 96)


def test_test_images_lose_and_gain_the_stated_share_of_pixels():
    clean, names = bc.tasks.distorted_pictures(5, deleted=0, noise=0)
    noisy, same = bc.tasks.distorted_pictures(5)
    assert (names == same).all()
    assert noisy[clean == 1].mean() == pytest.approx(0.9, abs=0.01)
    assert noisy[clean == 0].mean() == pytest.approx(0.01, abs=0.001)
