"""Recordings that must give either the right model or a warning."""

import numpy as np
import pytest

import pmor_control as pmor
from pmor_control import DataDrivenReducer, Experiment, ReductionWarning

W = np.geomspace(0.3, 30, 10)
DENSE = np.geomspace(0.3, 30, 200)
T = np.arange(0, 60, 0.03)
PS = (1.0, 1.5, 2.0)


def lag(s, p):
    return p / (s + 2)


def record(plant, p, w=W, sensor=lambda y: y, noise=0.01, name=None):
    rng = np.random.default_rng(round(100 * p))
    tones = np.exp(1j * (np.outer(T, w) + rng.uniform(0, 7, len(w)) * (w > 0)))
    y = (tones @ plant(1j * w, p)).real
    y = sensor(y + noise * y.std() * rng.normal(size=len(T)))
    return Experiment(T, tones.sum(axis=1).real, y, p, name=name)


def reduce(experiments, w=W, **options):
    return DataDrivenReducer(experiments, frequencies=w, **options).reduce()


def warnings_of(experiments, w=W, **options):
    with pytest.warns(ReductionWarning) as caught:
        reduce(experiments, w, **options)
    return "\n".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("order", [None, 2])
@pytest.mark.parametrize(
    "plant, D",
    [
        (lambda s, p: (s + p) / (s + 5), 1),
        (lambda s, p: p * s**2 / (s**2 + s + 9), 1.7),
        (lambda s, p: -p + 0 * s, -1.7),
    ],
)
def test_a_feedthrough_is_found(plant, D, order, tmp_path):
    reduce([record(plant, p) for p in (1, 2)], order=order).save(tmp_path / "family.npz")
    member, exact = pmor.load(tmp_path / "family.npz")[1.7], plant(1j * DENSE, 1.7)
    assert member.D.item() == pytest.approx(D, rel=0.01)
    np.testing.assert_allclose(member(1j * DENSE), exact, atol=0.01 * np.abs(exact).max())


@pytest.mark.parametrize(
    "plant", [lag, lambda s, p: p / (s + 50), lambda s, p: p * np.exp(-np.sqrt(s / 5))]
)
def test_a_response_that_rolls_off_gets_no_feedthrough(plant):
    assert not reduce([record(plant, p, noise=0.05) for p in (1, 2)])[1.5].D.any()


@pytest.mark.parametrize("ps", [(1, 2), PS, np.linspace(1, 2, 5), (1, 1.0001, 2, 2.0001)])
def test_a_resonance_that_jumps_between_the_parameter_values(ps):
    def plant(s, p):
        return 1 / (s**2 + 0.3 * s + 9 * p**2)

    experiments = [record(plant, p) for p in ps]
    assert "more parameter values: a resonance" in warnings_of(experiments)


@pytest.mark.parametrize(
    "sensor, message",
    [
        (lambda y: np.where(np.isclose(T, 30), 99, y), "output 0 has an outlier of 99 at t = 30 s"),
        (lambda y: np.minimum(y, 1), "output 0 is clipped at 1,"),
        (lambda y: 0 * y + 0.3, "output 0 hardly stands out"),
        (lambda y: np.random.default_rng(0).normal(size=len(y)), "output 0 hardly stands out"),
        (lambda y: -y, "off the line"),
    ],
)
def test_a_faulty_sensor_is_named(sensor, message):
    faulty = record(lag, 1.5, sensor=sensor, name="faulty")
    lines = warnings_of([record(lag, 1), faulty, record(lag, 2)], order=1).splitlines()
    assert any("'faulty'" in line and message in line for line in lines)


def test_a_coarse_converter_is_not_clipping():
    w = np.array([2.0])
    reduce([record(lag, p, w, lambda y: np.round(16 * y) / 16, noise=0) for p in PS], w)


def test_idle_channels_that_flicker_are_no_fault():
    flicker, experiments = 1e-3 * (np.arange(len(T)) % 701 == 5), []
    for p in (1, 2):
        run = record(lag, p)
        u, y = np.vstack([run.u, flicker]), np.vstack([run.y, flicker])
        experiments += [Experiment(T, u, y, p), Experiment(T, u[::-1], y[::-1], p)]
    family = reduce(experiments, order=2)
    np.testing.assert_allclose(family[1.5](1j), lag(1j, 1.5) * np.eye(2), atol=0.01)


def test_repeats_that_disagree():
    experiments = [record(lag, p) for p in (1, 1, 2)]
    experiments.append(record(lag, 1, sensor=lambda y: y / 2, name="half"))
    assert "disagree: recording 'half'" in warnings_of(experiments, order=1)


def test_an_offset_that_would_pass_for_the_gain_at_zero():
    w = np.append(0, W)
    assert reduce([record(lag, p, w) for p in PS], w)[2].dcgain() == pytest.approx(1, abs=0.01)
    assert "offset" in warnings_of([record(lag, p, w, lambda y: y + 1) for p in PS], w)


def test_the_response_of_an_unstable_plant():
    experiments = [record(lambda s, p: p / (s - 1), p) for p in (1, 2)]
    assert "No stable model" in warnings_of(experiments)


def test_a_pole_far_below_the_band():
    def plant(s, p):
        return 1 / (s * (s + p))

    family = reduce([record(plant, p) for p in np.linspace(1, 2, 5)], order=2)
    assert family[1.4](0.3j) == pytest.approx(plant(0.3j, 1.4), rel=0.04)


def test_near_repeats_of_a_parameter_value():
    family = reduce([record(lag, p) for p in (1, 1.001, 2)], order=1)
    assert family[1.6](1j) == pytest.approx(lag(1j, 1.6), rel=0.01)


def test_parameters_that_moved_together():
    experiments = []
    for a in np.linspace(1, 2, 7):
        b, run = a + 0.01 * np.sin(9 * a), record(lambda s, p: 1 / (s + p), a)
        experiments.append(Experiment(T, run.u, b * run.y, {"a": a, "b": b}))
    assert "no data near a = " in warnings_of(experiments, order=1)
