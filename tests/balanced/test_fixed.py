"""Fixed coordinates: at frozen p, and against simulations of the plant while p moves."""

import control as ct
import numpy as np
import pytest
from linear_plants import (
    free_chain,
    is_stable,
    matrices,
    passivity_margin,
    peak_error,
    random_passive,
    random_stable,
    rod,
    state_space,
)

import pmor_control as pmor

RANGE, OMEGA = (0.5, 2), np.geomspace(0.02, 25, 300)


def flow(p):
    """Diffusion and transport in 24 cells."""
    up, down, identity = np.eye(24, k=1), np.eye(24, k=-1), np.eye(24)
    A = 8 * (up + down - 2 * identity) + 2 * p * (down - identity)
    return ct.ss(A, identity[:, [2, 9]], identity[[6, 15]], 0)


def fixed(plant, p_range=RANGE, **options):
    return pmor.reduce(plant, p_range, coordinates="fixed", **options)


def unstable(p):
    return flow(p)[0, 0] + ct.ss(p - 1, 1, 1, 0)


def with_mass(p):
    A, B, C, D, _, _ = matrices(flow(p))
    return A, B, C, D, np.diag(1 + 0.1 * p * np.linspace(0, 1, len(B)))


def in_random_states(p):
    T = np.random.default_rng(int(1e9 * p)).standard_normal((8, 8))
    return ct.similarity_transform(state_space(random_stable(3, n=8)(p)), T)


PLANTS = {
    "stable": flow,
    "discrete": lambda p: flow(p).sample(0.1),
    "unstable in part": unstable,
    "integrator": lambda p: flow(p)[1, 1] * ct.ss(0, 1, 1, 0),
    "free body": free_chain(8, 0.01, 7),
    "kink": lambda p: flow(0.7 + abs(p - 1.1)),
    "mass matrix": with_mass,
    "sparse": rod(400, lambda p: -10 * p),
    "sparse, with a kink": rod(400, lambda p: -10 * abs(p - 1)),
}


def simulated(plant, t, u, p, x=None):
    """Outputs and states of the plant itself, with u and p held in each step."""
    outputs, states, known = [], [], {}
    for drive, value in zip(u.T, p, strict=True):
        if value not in known:
            system = state_space(plant(value))
            known[value] = system if system.dt else system.sample(t[1])
        s = known[value]
        x = np.zeros(s.nstates) if x is None else x
        outputs.append(s.C @ x + s.D @ drive)
        states.append(x)
        x = s.A @ x + s.B @ drive
    return np.transpose(outputs), np.transpose(states)


def switching(inputs):
    rng = np.random.default_rng(0)
    p = np.repeat(rng.choice([0.5, 0.9, 1.3, 2.0], 20), 3)
    return 0.1 * np.arange(60), np.repeat(rng.standard_normal((inputs, 6)), 10, axis=1), p


@pytest.mark.parametrize("name", PLANTS)
def test_members_are_accurate_and_share_their_states(name):
    plant, family = PLANTS[name], fixed(PLANTS[name])
    for p in (0.5, 0.77, 1.21, 2):
        assert peak_error(plant(p), family[p], OMEGA) < 1e-3
    assert family.order < len(matrices(plant(1))[1]) or name == "free body"
    t, u, p = switching(family[1].ninputs)
    exact, found = (simulated(system, t, u, p)[0] for system in (plant, family.at))
    assert np.abs(exact - found).max() < 1e-2 * np.abs(exact).max()


def table(p):
    s, gain = flow(1), np.interp(p, [0.5, 1, 1.4, 2], [1, 3, 2, 5])
    return ct.ss(s.A, s.B * gain, s.C / gain, 0)


UNSEEN = {
    "table": table,
    "store": lambda p: (np.diag([-1, -0.2]), [1, max(p - 1, 0)], [1, max(1 - p, 0)]),
    "lags": lambda p: (np.diag([-1, -2, -2]), [1, p, 1], [1, 5, -5 * p]),
    "integrators": lambda p: (np.diag([-1, 0, 0]), [1, p, 1], [1, 5, -5 * p]),
}


@pytest.mark.parametrize("name", UNSEEN)
def test_what_shows_only_while_p_moves(name):
    def plant(p):
        return ct.ss(*found, 0) if isinstance(found := UNSEEN[name](p), tuple) else found

    family = fixed(plant, keep_basis=True)
    t, u, p = switching(family[1].ninputs)
    exact, found = (simulated(system, t, u, p)[0] for system in (plant, family.at))
    assert np.abs(exact - found).max() < 1e-2 * np.abs(exact).max()


@pytest.mark.parametrize("jump", [np.diag([1, -1]), np.array([[1, 1], [0, 2]])])
def test_states_that_jump_once_are_not_taken_for_the_users(jump):
    def plant(p):
        system = ct.ss([[-1, p], [0, -3]], [1, 1], [1, 2], 0)
        return ct.similarity_transform(system, jump) if p > 1.2 else system

    family = fixed(plant)
    assert "states jump with p" in family.report
    np.testing.assert_allclose(family[1.19].A, family[1.21].A, atol=0.1)


def test_states_that_change_from_call_to_call_are_aligned():
    family = fixed(in_random_states)
    with pytest.warns(pmor.ReductionWarning, match="states jump with p"):
        assert not family.lpv().certificate.proven
    assert peak_error(in_random_states(1.234), family[1.234], OMEGA) < 1e-3
    A = np.array([family[p].A for p in np.linspace(*RANGE, 200)])
    assert np.abs(np.diff(A, axis=0)).max() < 0.05 * np.abs(A).max()
    with pytest.raises(pmor.ReductionError, match="keep_basis needs the plant's own states"):
        fixed(in_random_states, keep_basis=True)


@pytest.mark.parametrize("order", [3, 8, 22])
def test_a_given_order(order):
    family = fixed(flow, order=order)
    errors = [peak_error(flow(p), family[p], OMEGA) for p in (0.5, 1, 2)]
    assert family.order == order and all(is_stable(family[p]) for p in np.linspace(*RANGE, 30))
    assert max(errors) <= 1.05 * family.error_estimate + 1e-10


@pytest.mark.parametrize("inner", [lambda p: p, lambda p: 0.6 + abs(p - 1.2)], ids=["", "kink"])
def test_passivity(inner):
    plant = random_passive(0)
    family = fixed(lambda p: plant(inner(p)), tol=1e-2, preserve="passivity")
    assert family.certificate.proven and family.order < 30
    for p in (0.5, 1.1, 1.9):
        assert passivity_margin(family[p]) > -1e-9
        assert peak_error(plant(inner(p)), family[p], OMEGA) < 1e-2


def test_a_gain_bound():
    plant = rod(50, lambda p: -p)
    gain = 1.01 * ct.norm(state_space(plant(0.5)), "inf")
    family = fixed(plant, order=2, preserve=pmor.L2Gain(gain))
    assert family.lpv().certificate.proven
    assert max(ct.norm(family[p], "inf") for p in (0.5, 1, 2)) <= gain


def test_two_parameters():
    def plant(a, b):
        return flow(a * b)

    family = fixed(plant, {"a": (0.7, 1.4), "b": (0.8, 1.3)})
    assert peak_error(plant(0.9, 1.2), family.at(a=0.9, b=1.2), OMEGA) < 1e-3
    assert family.lpv().input_labels[-2:] == ["a", "b"]


@pytest.mark.parametrize(
    ("name", "preserve"),
    [("sparse", None), ("stable", "stability"), ("mass matrix", None), ("kink", None), ("", "")],
)
@pytest.mark.slow
def test_the_full_state(name, preserve):
    plant = PLANTS[name] if name else random_passive(1)
    family = fixed(plant, tol=1e-5, keep_basis=True, preserve=preserve if name else "passivity")
    t, u, p = switching(family[1].ninputs)
    y, x = simulated(plant, t, u, p)
    found, z = simulated(family.at, t[:30], u[:, 30:], p[30:], family.to_reduced(x[:, 30]))
    assert np.abs(found - y[:, 30:]).max() < 1e-3 * np.abs(y).max()
    assert np.linalg.norm(family.to_full(z) - x[:, 30:]) < 0.05 * np.linalg.norm(x[:, 30:])
    np.testing.assert_allclose(family.to_reduced(family.to_full(z)), z, atol=1e-6 * abs(z).max())
    with pytest.raises(pmor.ReductionError, match="x has shape"):
        family.to_full(np.ones(999))


def test_options_that_need_fixed_coordinates_name_them():
    family = pmor.reduce(flow, RANGE, 4)
    for call in (
        family.lpv,
        lambda: family.to_full(np.ones(4)),
        lambda: pmor.reduce(flow, RANGE, keep_basis=True),
    ):
        with pytest.raises(pmor.ReductionError, match="coordinates='fixed'"):
            call()
    with pytest.raises(pmor.ReductionError, match="keep_basis=True"):
        fixed(flow, order=4).to_reduced(np.ones(24))
    with pytest.raises(pmor.ReductionError, match="'balanced' or 'fixed'"):
        pmor.reduce(flow, RANGE, coordinates="modal")
