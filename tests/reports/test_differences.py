"""Difference images show the anatomy, and not the scanner."""

import numpy as np
import pytest
from pages import Page
from phantoms import PLAIN, RATES, head, points

import knownbrain as kb
from knownbrain.reports.differences import Subtraction


@pytest.mark.parametrize("part", [np.s_[:], np.s_[:, :, 17]], ids=["volume", "slice"])
def test_a_gain_and_a_gamma_go_and_a_lesion_stays(part):
    before, (x, y, z) = head()[0].data, np.moveaxis(points(PLAIN), -1, 0)
    lesion = np.where(np.hypot(x - 3, np.hypot(y, z)) < 2.5, -20.0, 0)
    after = (before + lesion) ** 1.2 * (1 + 0.15 * np.sin(x / 15 + y / 20 - z / 25))
    found = Subtraction(gamma=1 / 1.2).of(after[part], before[part], PLAIN.spacing)
    misses = abs(found - lesion[part])  # the gain alone would give 15
    assert misses[before[part] > 50].max() < 0.1
    assert misses.max() < 1.5  # in the dark corners, where the fit has little weight


def test_an_empty_slice_and_voxels_out_of_view_are_no_trouble():
    how, zeros = Subtraction(1.1, 1.5), np.zeros((9, 9))
    assert not how.of(zeros, zeros, np.ones(2)).any()
    after = np.where(np.eye(9), np.nan, 1.0)
    np.testing.assert_array_equal(how.of(after, zeros + 1, np.ones(2)), after - 1)


def test_the_page_and_the_plot_show_the_same_atrophy_under_a_bias_field(result, tmp_path):
    image, labels = head()
    scanner = kb.Scanner(bias="40%", contrast="20%")
    biased = kb.simulate_atrophy(image, seg=labels, rates=RATES, scanner=scanner)
    raw = (np.subtract(*(scan.image.data for scan in own.scans)) for own in (result, biased))
    assert np.corrcoef(*map(np.ravel, raw))[0, 1] < 0.7
    shown = []
    for n, own in enumerate((result, biased)):
        page = Page(own.save(tmp_path / str(n)) / "report.html")
        plotted = [axes.images[0].get_array() for axes in own.plot().axes if axes.images][6:9]
        shown.append([np.concatenate(v, axis=None) for v in (page.pictures("Difference"), plotted)])
    for plain, even in zip(*shown, strict=True):
        assert np.corrcoef(plain, even)[0, 1] > 0.95


def test_under_noise_the_page_shows_the_loss_of_tissue_too(tmp_path):
    image, labels = head()
    noisy = kb.simulate_atrophy(image, seg=labels, rates=RATES, scanner=kb.Scanner(noise="20%"))
    levels = np.concatenate(
        Page(noisy.save(tmp_path / "out") / "report.html").pictures("Without noise"), axis=None
    )
    # 127 is no change, and 0 the loss of a tenth of a voxel. The surface retreats by 0.13 of one.
    assert levels.min() < 64
    assert levels.max() < 140
