"""The terms' cross-spectrum, gradient and curvature, against dense algebra and finite differences."""

from dataclasses import replace

import numpy as np
import pytest
from cortex import N, cortex_scan

from meginv.estimation.spectral.curvature import Curvature
from meginv.estimation.spectral.lagged import LaggedRegression
from meginv.estimation.spectral.likelihood import TermModel
from meginv.fitting.data.observed import observe
from meginv.fitting.full.fit import whitened_scans
from meginv.fitting.settings import FitSettings
from meginv.model.terms.background import Background
from meginv.model.terms.conduction import Conduction
from meginv.model.terms.models import ONE_RHYTHM, SEVERAL_RHYTHMS
from meginv.model.terms.network import Network
from meginv.model.terms.rhythms import Alpha, Beta
from meginv.model.terms.source import Source


@pytest.fixture(scope="module")
def settings(cortex):
    scans = [cortex_scan(cortex, 20, seed=k, head=k)[0] for k in range(2)]
    motion = 0.1 * np.random.default_rng(0).normal(size=(*scans[0].H.shape, 6))
    scans[0] = replace(scans[0], leadfield_motion=motion, band=np.array([1.5, 48]))
    return [
        one.setting for one in whitened_scans(scans, [observe(scan, None) for scan in scans], FitSettings())
    ]


def jostled(kinds, settings):
    """In double precision, at a point where every parameter matters."""
    model, rng = replace(TermModel.of(kinds, settings), dtype=np.float64), np.random.default_rng(1)
    for term, value in model.values.items():
        model.values[term] = value + rng.normal(0, 0.003 if isinstance(term, Network) else 0.05, value.shape)
    return model


@pytest.mark.parametrize("kinds", [SEVERAL_RHYTHMS, ONE_RHYTHM])
@pytest.mark.parametrize("coupled", [True, False])
def test_every_gradient_is_that_of_the_loss_and_its_prior(settings, kinds, coupled):
    model, rng = jostled(kinds, settings), np.random.default_rng(2)
    network = model.first(Network)
    network.variances += 1e-4
    if not coupled:
        model.values[network] *= 0
        model.held |= {network, model.first(Conduction)}
    gradient = model.loss(model.values)[1]
    for term in model.free:
        step = 1e-6 * rng.normal(size=term.centre.shape)
        moved = [model.values[term] + sign * step for sign in (1, -1)]
        change = np.subtract(*(model.loss(model.values | {term: value})[0] for value in moved)) / 2
        tolerance = 0.05 if isinstance(term, Conduction) else 2e-3  # it takes a long difference itself
        assert np.vdot(gradient[term], step) == pytest.approx(change, rel=tolerance, abs=1e-9), term
        change = np.subtract(*(term.penalty(value)[0] for value in moved)) / 2
        assert np.vdot(term.penalty(model.values[term])[1], step) == pytest.approx(change, rel=1e-4), term


def test_the_network_is_the_state_space_model_of_its_loops(settings):
    setting = replace(settings[0], anatomy=replace(settings[0].anatomy, lengths=np.zeros((N, N))))
    model = jostled([Alpha, Beta, Conduction, Network], [setting])
    Wp, Wr = model.values[model.first(Network)]
    F, noise = np.kron([[1, 0, 1, 0]], np.vstack([Wp, Wr, Wp, Wr])), []
    for k, rhythm in enumerate(model.every(Source)):
        rows, own = rhythm.bounded(model.values[rhythm]), slice(2 * k * N, 2 * (k + 1) * N)
        pole = np.exp(2 * np.pi * (1j * np.exp(rows[0]) - np.exp(rows[1])) / setting.sfreq)
        F[own, own] += np.block(
            [[np.diag(pole.real), -np.diag(pole.imag)], [np.diag(pole.imag), np.diag(pole.real)]]
        )
        noise += list(rhythm.noise(rows).ravel())
    for angle, S in zip(setting.angles, model.spectra(0).S, strict=True):
        transfer = np.kron([[1, 0, 1, 0]], setting.H) @ np.linalg.inv(np.exp(1j * angle) * np.eye(4 * N) - F)
        np.testing.assert_allclose(S, transfer * noise @ transfer.conj().T, rtol=1e-7, atol=1e-9)


def test_the_regions_information_is_fishers(settings):
    model = jostled(SEVERAL_RHYTHMS, settings[:1])
    model.values[model.first(Network)] *= 0
    model.held |= {model.first(Network), model.first(Conduction)}
    steps = {
        term: np.random.default_rng(3).normal(0, 1e-5, term.centre.shape) for term in model.every(Source)
    }
    S, moved = (
        model.spectra(0).S,
        model.spectra(0, model.values | {t: model.values[t] + steps[t] for t in steps}).S,
    )
    ratio, step = np.linalg.solve(S, moved - S), np.concatenate([part.ravel() for part in steps.values()])
    expected = settings[0].counts @ np.einsum("fij,fji->f", ratio, ratio)
    assert step @ Curvature(model).regional @ step == pytest.approx(expected, rel=1e-3)


def test_no_mixing_of_sources_gives_weights(settings):
    model, rng = jostled(SEVERAL_RHYTHMS, settings[:1]), np.random.default_rng(4)
    none = 0 * model.values[model.first(Network)]
    regression = LaggedRegression(model, model.values | {model.first(Network): none}, none, none + 1, 0.04)
    data, mixing = settings[0].data, rng.normal(size=(len(settings[0].H),) * 2)
    leaked = mixing @ data.real @ mixing.T + 0j
    assert not regression.fit([leaked], 0.25, [leaked]).weights.any()
    assert regression.fit([data], 0.25, [data]).weights.any()


def test_no_background_has_a_peak_as_sharp_as_a_resonance(settings):
    """Half an octave from its peak, even the broadest beta rhythm that is allowed has fallen further."""
    frequencies = np.geomspace(1, 100, 400)
    for term in TermModel.of(SEVERAL_RHYTHMS, settings[:1]).every(Background):
        sides = np.maximum(term.shape(frequencies / 2**0.5), term.shape(frequencies * 2**0.5))
        assert (sides / term.shape(frequencies)).min() > 0.8, term
