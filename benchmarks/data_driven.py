"""Measure DataDrivenReducer: python benchmarks/data_driven.py [paper noise mirror scaling].

The mirror needs PMOR_DATA to name the folder of benchmark data. Plots go to benchmarks/output/.
"""

import time
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
from common import main, save
from plants import data_folder, synthetic_response

import pmor_control as pmor


def paper():
    """The paper's setting, with the default G(p) and with a constant G."""
    w, omega = np.logspace(0, 3.1, 16), np.geomspace(1e-2, 1e8, 3000)
    ps = np.union1d(np.geomspace(0.1, 1, 70), [0.4])
    exact = np.array([synthetic_response(omega, p) for p in ps])
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    fixed = np.outer(w, [-0.7 + 1j, -0.7 - 1j]).ravel()
    for label, poles in [("default G(p)", None), ("constant G, poles (-0.7 ± i) w", fixed)]:
        start = time.perf_counter()
        family = pmor.DataDrivenReducer(
            pmor.examples.synthetic,
            (0.1, 1),
            frequencies=w,
            window=(17.38, 20),
            snapshots=64,
            samples=np.linspace(0.1, 1, 10),
            basis=pmor.PolynomialBasis(6),
            poles=poles,
        ).reduce()
        seconds = time.perf_counter() - start
        miss = family.frequency_response(ps, omega)[:, 0, 0] - exact
        h2 = np.sqrt(np.trapezoid(abs(miss) ** 2, omega) / np.trapezoid(abs(exact) ** 2, omega))
        rightmost = max(family[p].poles().real.max() for p in ps)
        print(
            f"{label}: H2 error {h2.max():.1e}, from p = 0.4 {h2[ps >= 0.4].max():.1e}; "
            f"rightmost pole {rightmost:.2f}; {seconds:.1f} s"
        )
        right.semilogy(ps, h2, label=label)
    moments = np.array([family.moment(p)[0].view(complex) for p in ps])
    true = np.array([synthetic_response(w, p) for p in ps])
    errors = np.linalg.norm(moments - true, axis=1) / np.linalg.norm(true, axis=1)
    print(f"moment error {errors.max():.1e}")
    left.semilogy(ps, errors, label="measured")
    left.axhline(8e-3, color="k", linestyle=":", label="the paper's bound")
    left.set(xlabel="p", ylabel="relative moment error", ylim=(None, 5e-2))
    right.set(xlabel="p", ylabel="relative H2 error")
    left.legend(), right.legend()
    save(figure, "data_driven_paper")


def resonator(w, p):
    return (p + 1j * w) / (4 - w**2 + 1.2j * w)


def recording(p, t, w, rng, input_noise, output_noise):
    u, y = np.zeros(len(t)), np.zeros(len(t))
    for frequency, phase in zip(w, rng.uniform(0, 2 * np.pi, len(w)), strict=True):
        gain = resonator(frequency, p)
        u += np.cos(frequency * t + phase)
        y += abs(gain) * np.cos(frequency * t + phase + np.angle(gain))
    u += input_noise * u.std() * rng.normal(size=len(t))
    y += output_noise * y.std() * rng.normal(size=len(t))
    return pmor.Experiment(t, u, y, p)


def measured(experiments, w, **options):
    """The fitted response over the true one, at a value that was not recorded."""
    poles = np.outer(w, [-0.7 + 1j, -0.7 - 1j]).ravel()
    family = pmor.DataDrivenReducer(experiments, frequencies=w, poles=poles, **options).reduce()
    return family.moment(1.7)[0].view(complex), resonator(w, 1.7)


def noise():
    """How the error falls with the snapshots, and where total least squares matters."""
    rng, w = np.random.default_rng(0), np.array([0.5, 1.3, 2.9, 7.0])
    counts, errors = 200 * 4 ** np.arange(5), []
    for count in counts:
        t = np.linspace(0, 60, count)
        runs = [measured([recording(p, t, w, rng, 0, 0.01) for p in (1, 2)], w) for _ in range(30)]
        errors.append(np.mean([np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in runs]))
    slope = np.polyfit(np.log(counts), np.log(errors), 1)[0]
    print(f"1% noise: error {errors[0]:.1e} to {errors[-1]:.1e}, slope {slope:.3f}")
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left.loglog(counts, errors, "o", label="1% noise on y")
    left.loglog(counts, errors[0] * np.sqrt(counts[0] / counts), "k:", label="1 / √snapshots")
    left.set(xlabel="snapshots", ylabel="relative moment error")
    w, t, levels = np.ones(1), np.arange(16) * np.pi / 8, [0, 0.25, 0.5, 0.75, 1.0]
    data = [[recording(p, t, w, rng, level, 0.1) for p in 1000 * (1, 2)] for level in levels]
    for estimator in ("ols", "tls"):
        gains = [abs(np.divide(*measured(d, w, estimator=estimator))[0]) for d in data]
        print(f"{estimator}: fitted over true gain {np.round(gains, 3)} at input noise {levels}")
        right.plot(levels, gains, "o-", label=estimator)
    right.set(xlabel="RMS noise on u over RMS of u", ylabel="fitted gain over true gain")
    right.set_title("1000 recordings of 16 samples at each p", fontsize="medium")
    left.legend(), right.legend()
    save(figure, "data_driven_noise")


def mirror():
    """Train on the steering mirror at 100 and 300 mV, and predict it at 200 mV."""

    def load(name):
        data = np.load(data_folder() / "mirror" / f"{name}.npz")
        return [np.concatenate([data[key][..., 0], data[key][..., 1]]).T for key in "uy"]

    t, bins = np.arange(16384) / 6400, 2 * np.pi * 6400 / 16384 * np.arange(8193)
    lines = slice(2, 7680, 2)
    experiments = [
        pmor.Experiment(t, u, y, p)
        for p, name in [(0.1, "100mV_train"), (0.3, "300mV_train")]
        for u, y in zip(*load(name), strict=True)
    ]
    u, y = load("200mV_test")
    U, Y = np.fft.rfft(u), np.fft.rfft(y)

    def error(H):
        return np.linalg.norm(np.fft.irfft(np.einsum("yuf,ruf->ryf", H, U)) - y) / np.linalg.norm(y)

    for order in (28, 48):
        start = time.perf_counter()
        family = pmor.DataDrivenReducer(experiments, frequencies=bins[lines], order=order).reduce()
        seconds, H = time.perf_counter() - start, family.frequency_response([0.2], bins)[0]
        print(f"order {order}: error {error(H):.1%} in {seconds:.0f} s")
    for p in (0.2, 0.1):
        raw = np.zeros_like(H)
        raw[..., lines] = family.moment(p).copy().view(complex).reshape(3, 3, -1)
        print(f"the moments at {p} V, without a model: {error(raw):.1%}")
    test = Y[..., lines].T @ np.linalg.inv(U[..., lines].T)
    figure, axes = plt.subplots(3, 3, figsize=(11, 8), sharex=True, layout="constrained")
    for (i, j), ax in np.ndenumerate(axes):
        ax.semilogy(bins[lines] / (2 * np.pi), 1e6 * abs(test[:, i, j]), "0.7", label="measured")
        ax.semilogy(bins[lines] / (2 * np.pi), 1e6 * abs(H[i, j, lines]), lw=1, label="order 48")
        ax.set_title(f"input {j} to output {i}", fontsize="medium")
    axes[0, 0].legend()
    figure.supxlabel("frequency [Hz]"), figure.supylabel("gain at 200 mV, times 1e6")
    save(figure, "data_driven_mirror")


def scaling():
    """Time and memory of the fit of 16 tones, for two recordings with this many samples in all."""
    rng, w = np.random.default_rng(0), np.geomspace(0.3, 30, 16)
    counts, seconds, peaks = np.array([10**5, 10**6, 3 * 10**6, 10**7]), [], []
    for count in counts:
        data = [recording(p, 1e-2 * np.arange(count // 2), w, rng, 0, 0.01) for p in (1, 2)]
        tracemalloc.start()
        start = time.process_time()
        measured(data, w, n_jobs=1)
        seconds.append(time.process_time() - start)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        print(
            f"{count:.0e} samples: {seconds[-1]:.2f} s ({1e6 * seconds[-1] / count:.2f} us each), "
            f"{peaks[-1] / 1e6:.0f} MB ({peaks[-1] / count:.0f} bytes each)"
        )
    print(f"10 times the samples: {seconds[3] / seconds[1]:.1f} times the time, ", end="")
    print(f"{peaks[3] / peaks[1]:.1f} times the memory")
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    panels = {"processor time [s]": np.array(seconds), "peak memory [MB]": np.array(peaks) / 1e6}
    for ax, (label, values) in zip(axes, panels.items(), strict=True):
        ax.loglog(counts, values, "o", label="measured")
        ax.loglog(counts, values[-1] * counts / counts[-1], "k:", label="linear")
        ax.set(xlabel="samples", ylabel=label)
        ax.legend()
    save(figure, "data_driven_scaling")


if __name__ == "__main__":
    main(paper, noise, mirror, scaling)
