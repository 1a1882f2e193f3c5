"""Nonlinear reduction: exact cases, the diode ladder and the paper's wind farm experiment.

Run ``python benchmarks/nonlinear.py [exact] [ladder] [farm] [speed]``. Plots and finished
simulations go to benchmarks/output/, so a second run is much quicker.
"""

import time
import warnings

import control as ct
import matplotlib.pyplot as plt
import numpy as np
from common import OUTPUT, main, save, timed
from scipy.integrate import solve_ivp

import pmor_control as pmor
from pmor_control.examples import diode_ladder, wind_farm

CACHE = OUTPUT / "simulations"

TONES = np.array([1.0, 2.3])
FARM_TONES = np.array([0, 7.2722e-5, 0.0026, 0.015, 0.6912, 1.2566])
FARM_AMPLITUDES = np.array([1, 0.03, 0.03, 0.03, 0.025, 0.025])
WINDS = (6.4, 7.5, 9.3)
ONSET, WINDOW = 80.0, (148.67, 200.0)
BUDGET = 40.0
"""Processor seconds after which a timed simulation of the full farm is stopped."""


def reduce(*args, **options):
    """Reduce with the cache, and print the warnings in line with the results."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pmor.ReductionWarning)
        family, elapsed = timed(
            pmor.NonlinearReducer(*args, cache=CACHE, n_jobs=1, **options).reduce
        )
    print(f"  reduced in {elapsed:.0f} s, error estimate {family.error_estimate:.1e}")
    for warning in caught:
        print(f"  warning: {warning.message}")
    return family


def tone_states(amplitudes, t):
    z = np.asarray(amplitudes)[:, None] * np.exp(1j * np.outer(TONES, t))
    return np.stack([z.real, -z.imag], axis=1).reshape(-1, len(t))


def exact():
    def linear(p):
        return ct.ss([[-1, p, 0], [-p, -2, 1], [0, 0, -3 - p]], [[1], [0], [1]], [[1, 1, 0]], 0)

    print("Linear plant")
    w, ps = [0, *TONES], np.linspace(0.5, 2, 41)
    family = reduce(linear, (0.5, 2), frequencies=w)
    other = pmor.DataDrivenReducer(linear, (0.5, 2), frequencies=w, n_jobs=1).reduce()
    gap = max(np.abs(family.moment(p) - other.moment(p)).max() for p in ps)
    print(f"  largest difference from DataDrivenReducer's moments: {gap:.1e}")

    def cubic(z):
        return z + 0.5 * z**2 - 0.2 * z**3

    def wiener(p):
        return ct.nlsys(
            lambda t, x, u, _: u - p * x, lambda t, x, u, _: cubic(x), states=1, inputs=1, outputs=1
        )

    print("1 / (s + p) followed by a cubic")
    family = reduce(wiener, (0.5, 2), frequencies=TONES, amplitudes=[[1, 0.5], [0.5, 0.25]])
    omega = np.hstack([tone_states([a, a / 2], np.linspace(0, 500, 999)) for a in (0.5, 0.75, 1)])
    gap = 0.0
    for p in ps:
        z = ((omega[::2] - 1j * omega[1::2]) / (1j * TONES[:, None] + p)).real.sum(axis=0)
        gap = max(gap, np.abs(family.kappa(omega, p) - cubic(z)).max())
    print(f"  largest difference from the closed form: {gap:.1e}")


def papers_gaussians(reach, p_range, seed):
    """40 Gaussians of width 1, with centres in a box three times as wide as the samples'."""
    middle = np.append(0 * reach, np.mean(p_range))
    half = np.append(reach, np.ptp(p_range) / 2)
    centers = middle + half * np.random.default_rng(seed).uniform(-3, 3, (40, len(half)))
    return [
        lambda omega, p, c=c: np.exp(-(((omega - c[:-1]) ** 2).sum() + (p - c[-1]) ** 2) / 2)
        for c in centers
    ]


def ladder():
    p_range, ps, rows = (20, 40), [21.3, 28.9, 38.4], [[0.15, 0.15], [0.3, 0.3]]
    options = {"frequencies": TONES, "amplitudes": rows}
    print("Diode ladder of 50 states, default options")
    families = {"default basis": reduce(diode_ladder, p_range, **options)}
    print("RadialBasis(40)")
    families["RadialBasis(40)"] = reduce(
        diode_ladder, p_range, basis=pmor.RadialBasis(40), **options
    )
    print("The paper's 40 Gaussians, on a range scaled to the width of its wind speeds")
    gaussians = papers_gaussians(np.full(4, 0.3), np.divide(p_range, 5), seed=0)
    basis = [lambda omega, p, f=f: f(omega, p / 5) for f in gaussians]
    families["40 Gaussians of width 1"] = reduce(diode_ladder, p_range, basis=basis, **options)

    for size, kind in ((0.3, "trained"), (0.225, "untrained")):
        print(f"Relative RMS error at p = {ps}, {kind} amplitude {size}")
        for name, family in families.items():
            result = pmor.compare(diode_ladder, family, ps, amplitudes=size, n_jobs=1)
            print(f"  {name:25}", *(f"{error:.1e}" for error in result.rms_error))
            if name == "default basis":
                save(result.plot().figure, f"ladder_{kind}")
        late = result.timepts >= 0.75 * result.timepts[-1]
        omega, y = (
            tone_states([size] * 2, result.timepts[late]).T,
            result.plant_outputs[:, 0, late].T,
        )
        errors = np.linalg.norm(y - omega @ np.linalg.lstsq(omega, y)[0], axis=0)
        print(
            f"  {'best linear model':25}", *(f"{e:.1e}" for e in errors / np.linalg.norm(y, axis=0))
        )


def farm_family():
    print("Wind farm of 344 states, the paper's experiment")
    return reduce(
        wind_farm,
        (6, 10),
        frequencies=FARM_TONES,
        amplitudes=FARM_AMPLITUDES,
        samples=np.linspace(6, 10, 17),
        window=WINDOW,
        snapshots=440,
    )


def voltage(t):
    return FARM_AMPLITUDES @ np.cos(np.multiply.outer(FARM_TONES, t))


def scenario(sys, start, t, method, rtol):
    """The power when the voltage, 1 pu until the onset, jumps to the generator's signal."""
    late = t >= ONSET
    solution = solve_ivp(
        lambda time, x: sys.dynamics(time, x, [voltage(time)]),
        (ONSET, t[-1]), start, method, t[late], rtol=rtol, atol=rtol / 100,
    )  # fmt: skip
    power = np.full(len(t), sys.output(0, start, [1.0])[0])
    power[late] = [
        sys.output(0, x, [voltage(s)])[0] for s, x in zip(t[late], solution.y.T, strict=True)
    ]
    return power


def power_curve():
    winds = np.linspace(6, 10, 21)
    farms = [wind_farm(wind) for wind in winds]
    power = np.array([farm.output(0, np.zeros(344), [1.0])[0] for farm in farms])
    growth = max(ct.linearize(farm, 0, 1).poles().real.max() for farm in farms)
    captured = 0.5 * 1.225 * np.pi * 40**2 * 0.476 * np.minimum(winds, 9) ** 3 / 1e6
    print(f"  largest real part of a pole at {len(winds)} wind speeds: {growth:.3f} 1/s")
    shares = power / captured
    print(f"  delivered over captured power: {shares.min():.3f} to {shares.max():.3f}")
    return winds, power, captured


def farm():
    family = farm_family()
    winds, power, captured = power_curve()
    figure, ax = plt.subplots(layout="constrained")
    fine = np.linspace(6, 10, 201)
    ax.plot(winds, captured, "0.5", label="captured by the rotors at their best Cp")
    ax.plot(winds, power, "C0o", label="delivered by the full model")
    ax.plot(fine, [family.kappa(family[v].rest_state, v)[0] for v in fine], "C3--", label="reduced")
    ax.set(xlabel="Wind speed [m/s]", ylabel="Power [pu]", title="Power curve at 1 pu voltage")
    ax.legend()
    save(figure, "farm_power_curve")

    for end in (200, 600):
        t = np.linspace(0, end, 10 * end + 1)
        result = pmor.compare(wind_farm, family, WINDS, timepts=t, n_jobs=1)
        print(result)
    save(result.plot().figure, "farm_comparison")

    print("The disturbance starts at 80 s; errors from 148.67 to 200 s")
    t = np.linspace(0, 200, 2001)
    figure, axes = plt.subplots(3, 2, figsize=(11, 7), sharex=True, layout="constrained")
    for wind, (left, right) in zip(WINDS, axes, strict=True):
        y = scenario(wind_farm(wind), np.zeros(344), t, "Radau", 1e-4)
        psi = scenario(family[wind], family[wind].rest_state, t, "LSODA", 1e-8)
        error, late = y - psi, t >= WINDOW[0]
        print(
            f"  {wind} m/s: peak {np.abs(error[late]).max():.1e} pu, with the means removed "
            f"{error[late].std() / y[late].std():.2%} of the oscillation"
        )
        left.plot(t, y, "C0", label="full, 344 states")
        left.plot(t, psi, "C3--", label="reduced, 11 states")
        # The jump rings the network for a fraction of a second, far beyond the oscillation.
        margin = 3 * np.ptp(y[late])
        left.set(ylabel=f"{wind} m/s\nPower [pu]", ylim=(y[0] - margin / 2, y[0] + margin))
        left.ticklabel_format(axis="y", useOffset=False)
        right.semilogy(t, np.abs(error), "C2", lw=0.8)
        right.set(ylabel="|error| [pu]", ylim=(1e-8, 1e-1))
    axes[0, 0].legend(loc="upper left")
    for ax in axes[-1]:
        ax.set_xlabel("Time [s]")
    figure.suptitle("Voltage disturbances from 80 s on")
    save(figure, "farm_scenario")


def seconds(sys, start, method, rtol, atol):
    """Processor time for the scenario in `input_output_response`, and the time that it reached."""
    t = np.linspace(0, 200, 2001)
    u = np.where(t < ONSET, 1, voltage(t))
    began = time.process_time()

    def budget(now, x):
        if time.process_time() - began > BUDGET:
            raise TimeoutError(now)
        return 1.0

    def slopes(now, x):
        rates = [sys.dynamics(now, z, [np.interp(now, t, u)]) for z in (x, *x + steps)]
        return np.subtract(rates[1:], rates[0]).T / steps[0, 0]

    # Without a largest step, a solver can stride from the quiet start over the whole disturbance.
    options, steps = {"rtol": rtol, "atol": atol, "max_step": 1.0}, 1e-8 * np.eye(sys.nstates)
    if method.endswith("Jacobian"):
        options["jac"] = slopes
    if not isinstance(sys, pmor.ReducedNonlinearSystem):
        options["events"] = budget
    try:
        ct.input_output_response(
            sys, t, u, start, solve_ivp_method=method.split()[0], solve_ivp_kwargs=options
        )
    except TimeoutError as stop:
        return BUDGET, stop.args[0]
    return time.process_time() - began, t[-1]


def speed():
    """Both models get the same input, solver and tolerances."""
    rom, full, tuned = farm_family()[7.5], wind_farm(7.5), "Radau with a Jacobian"
    print("Processor seconds for the paper's scenario at 7.5 m/s")
    for rtol, atol, methods in [
        (1e-3, 1e-6, ("RK45", "LSODA", "BDF", "Radau", tuned)),
        (1e-3, 1e-5, ("Radau",)),
    ]:
        for method in methods:
            slow, reached = seconds(full, 0, method, rtol, atol)
            fast = np.median(
                [seconds(rom, rom.rest_state, method, rtol, atol)[0] for _ in range(5)]
            )
            stopped = f", or more: stopped at t = {reached:.0f} s" if slow == BUDGET else ""
            print(
                f"  {method}, rtol {rtol:g}, atol {atol:g}: reduced {fast:.3f}, full {slow:.1f}, "
                f"ratio {slow / fast:.0f}{stopped}"
            )


if __name__ == "__main__":
    main(exact, ladder, farm, speed)
