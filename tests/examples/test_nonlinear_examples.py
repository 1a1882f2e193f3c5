import control as ct
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

import pmor_control as pmor


def small_farm(p):
    return pmor.examples.wind_farm(p, turbines=2)


def test_the_farm_has_344_states_that_all_affect_each_other():
    farm = pmor.examples.wind_farm(9.5)
    assert farm.nstates == 344
    # Rotors feed the network, and the converters shield them from it but for the link voltage.
    A = ct.linearize(farm, 1e-3 * np.random.default_rng(0).standard_normal(344), 1).A
    assert connected_components(np.abs(A) > 1e-6, connection="strong")[0] == 1
    assert ct.linearize(farm, 0, 1).poles().real.max() < -0.1


@pytest.mark.parametrize("wind", np.linspace(6, 10, 9))
def test_the_farm_rests_stably_on_its_power_curve(wind):
    farm = small_farm(wind)
    x = np.zeros(farm.nstates)
    assert np.abs(farm.dynamics(0, x, [1])).max() < 1e-9
    assert ct.linearize(farm, x, 1).poles().real.max() < -0.1
    captured = 0.5 * 1.225 * np.pi * 40**2 * 0.476 * min(wind, 9) ** 3 / 1e6
    assert 0.9 * captured < farm.output(0, x, [1])[0] < captured


@pytest.mark.slow
def test_the_papers_experiment_on_a_small_farm():
    w = [0, 7.2722e-5, 0.0026, 0.015, 0.6912, 1.2566]
    reducer = pmor.NonlinearReducer(
        small_farm,
        (6, 8),
        frequencies=w,
        amplitudes=[1, 0.03, 0.03, 0.03, 0.025, 0.025],
        samples=5,
        window=(148.67, 200),
        snapshots=440,
        rtol=1e-4,
        n_jobs=1,
    )
    with pytest.warns(pmor.ReductionWarning, match="cannot tell"):
        family = reducer.reduce()
    result = pmor.compare(small_farm, family, [6.4], timepts=np.linspace(0, 200, 1000), n_jobs=1)
    assert family.order == 11
    assert result.peak_error < 0.01
    assert result.oscillation_error < 0.05


def test_the_ladder_obeys_kirchhoffs_law():
    def diode(v):
        return v + np.exp(40 * v) - 1

    v = np.array([0.02, -0.01, 0.005])
    expected = [
        0.3 - diode(v[0]) - diode(v[0] - v[1]),
        diode(v[0] - v[1]) - diode(v[1] - v[2]),
        diode(v[1] - v[2]),
    ]
    np.testing.assert_allclose(
        pmor.examples.diode_ladder(40, states=3).dynamics(0, v, [0.3]), expected
    )


def test_values_that_are_not_physical_are_refused():
    with pytest.raises(pmor.ReductionError, match="wind speed"):
        pmor.examples.wind_farm(30)
    with pytest.raises(pmor.ReductionError, match="reverses"):
        pmor.examples.diode_ladder(-1)
