"""Random factories, composed by python-control's own operations and written in random units."""

from dataclasses import dataclass

import control as ct
import numpy as np
import scipy.signal


@dataclass
class RandomPlant:
    factory: object
    p_range: object
    omega: np.ndarray
    """Frequencies that cover its dynamics."""
    recipe: str

    def __call__(self, *values, **named):
        return self.factory(*values, **named)


def number(rng, fractions, low, high, zero=False):
    """A coefficient as a function of the parameters' fractions of their ranges, and its name."""
    a, b = np.exp(rng.uniform(np.log(low), np.log(high), 2))
    k, kinds = rng.integers(fractions), ["fixed", "line", "line", "power"] * 2 + ["table"]
    kind = rng.choice(kinds + ["from 0"] * 3 * zero)
    table = rng.uniform(min(a, b), max(a, b), 4)
    return {
        "fixed": lambda x: a,
        "line": lambda x: a + (b - a) * x[k],
        "power": lambda x: a * (b / a) ** x[k],
        "table": lambda x: np.interp(x[k], [0, 0.3, 0.55, 1], table),
        "from 0": lambda x: a * x[k],
    }[kind], kind


def block(rng, dim, rate):
    """A transfer function with dynamics around `rate`."""
    kind = rng.choice(["lag", "lag", "lead", "mode", "mode", "delay", "pi", "filter", "unstable"])
    a, first = number(rng, dim, 0.2, 5, zero=kind in ("lag", "delay", "pi"))
    b, second = number(rng, dim, 0.2, 5) if kind == "lead" else number(rng, dim, 0.02, 1)
    order = int(rng.integers(1, 5))
    make = {
        "lag": lambda x: ct.tf(1, [a(x) / rate, 1]),
        "lead": lambda x: ct.tf([1, a(x) * rate], [1, b(x) * rate]),
        "mode": lambda x: ct.tf(rate**2, [1, 2 * b(x) * a(x) * rate, (a(x) * rate) ** 2]),
        "delay": lambda x: ct.tf(*ct.pade(0.3 * a(x) / rate, order)),
        "pi": lambda x: ct.tf([1, 0.3 * a(x) * rate], [1, 0]),
        "filter": lambda x: ct.tf(*scipy.signal.butter(order + 1, a(x) * rate, analog=True)),
        "unstable": lambda x: ct.tf(rate, [1, -0.3 * a(x) * rate]),
    }[kind]
    return make, f"{kind}({first}{f', {second}' * (kind in ('lead', 'mode'))})"


def random_plant(seed):
    rng = np.random.default_rng(seed)
    dim, rate, gain = 1 + (rng.random() < 0.2), 10 ** rng.uniform(-4, 5), 10 ** rng.uniform(-6, 6)
    speeds = rate * rng.uniform(0.3, 3, 2)
    plant, recipe = (lambda x: ct.tf(speeds.prod(), np.poly(-speeds))), "lags"
    for _ in range(rng.integers(1, 4)):
        (other, name), way = block(rng, dim, rate), rng.choice(["series", "parallel", "feedback"])
        k, kind = number(rng, dim, 0.05, 0.8, zero=True)
        if way == "parallel" and not name.startswith(("mode", "filter", "lead")):
            way = "series"
        plant = {
            "series": lambda x, G=plant, H=other: G(x) * H(x),
            "parallel": lambda x, G=plant, H=other, k=k: G(x) + k(x) * H(x),
            "feedback": lambda x, G=plant, H=other, k=k: ct.feedback(G(x), k(x) * H(x)),
        }[way]
        recipe += f", {way} {name}{f' gain {kind}' * (way != 'series')}"
    form = rng.choice(["tf", "tf", "ss", "random states", "zoh", "tustin", "two outputs"])
    dt, noise = 0.3 / rate, np.random.default_rng(seed + 1)

    def well_scaled(G):
        # Slycot drops states of a transfer function whose coefficients are far from 1.
        num, den = (c * rate ** np.arange(len(c) - 1, -1, -1.0) for c in (G.num[0][0], G.den[0][0]))
        s = ct.ss(ct.tf(num / abs(den).max(), den / abs(den).max()))
        return ct.ss(rate * s.A, rate * s.B, s.C, s.D)

    def system(x):
        G = plant(x)
        if form == "two outputs":
            second = G * ct.tf(rate, [1, 2 * rate])
            return gain * ct.tf([G.num[0], second.num[0]], [G.den[0], second.den[0]])
        if form == "tf":
            return gain * G
        s = gain * well_scaled(G)
        if form == "random states":
            T = np.linalg.qr(noise.standard_normal((s.nstates, s.nstates)))[0]
            return ct.ss(T.T @ s.A @ T, T.T @ s.B, s.C @ T, s.D)
        return s if form == "ss" else ct.c2d(s, dt, form)

    unit = 10 ** rng.uniform(-4, 4, dim)
    low = unit * rng.choice([0, 0, 1, -0.4], dim)
    high = low + unit
    omega = rate * np.geomspace(1e-2, 10 if form in ("zoh", "tustin") else 1e3, 300)
    recipe = f"{form}: {recipe}"
    if dim == 1:
        return RandomPlant(lambda p: system((p - low) / (high - low)), (*low, *high), omega, recipe)
    return RandomPlant(
        lambda a, b: system((np.array([a, b]) - low) / (high - low)),
        {"a": (low[0], high[0]), "b": (low[1], high[1])},
        omega,
        recipe,
    )


def own_response(system, omega):
    """From the polynomials or by direct solves, shape (frequencies, outputs, inputs)."""
    s = np.exp(1j * omega * system.dt) if system.dt else 1j * omega
    if isinstance(system, ct.TransferFunction):
        return np.moveaxis(system(s, squeeze=False), 2, 0)
    pencils = s[:, None, None] * np.eye(system.nstates) - system.A
    return system.C @ np.linalg.solve(pencils, system.B) + system.D


def worst_error(plant, family, omega, count=12):
    """At the corners, the centre and random points; relative to the peak over all frequencies."""
    box = family.p_range
    low, high = np.array(list(box.values()) if isinstance(box, dict) else [box]).T
    corners = np.indices([2] * len(low)).reshape(len(low), -1).T
    inner = np.random.default_rng(7).random((count, len(low)))
    errors = []
    for p in np.clip(low + np.vstack([corners, 0.5 + 0 * low, inner]) * (high - low), low, high):
        system = plant(**dict(zip(box, p, strict=True))) if isinstance(box, dict) else plant(*p)
        w = np.append(omega, omega[0] * np.geomspace(1e-3, 1, 10))
        exact, found = own_response(system, w), own_response(family[p], w)
        miss, size = (np.linalg.norm(H, 2, axis=(1, 2)) for H in (exact - found, exact))
        # Below the band an integrator's gain would hide every error, so that part only sets the
        # peak where it has levelled off.
        level = size[len(omega)] < 2 * size[len(omega) + 3]
        errors.append(miss[: len(omega)].max() / (size[: None if level else len(omega)].max() or 1))
    return max(errors)
