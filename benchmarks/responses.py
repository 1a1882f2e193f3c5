"""Families from frequency responses, on one thread: python benchmarks/responses.py [part ...]."""

import warnings

import control as ct
import numpy as np
from common import array_megabytes, best_times, main, save, timed
from plants import data_folder
from threadpoolctl import threadpool_limits

import pmor_control as pmor


def shifter_files():
    paths = sorted((data_folder() / "phase_shifter").glob("*.s2p"))
    return paths, [pmor.read_response(path, float(path.stem[-3:])) for path in paths]


def rms(family, sweeps):
    exact = np.array([sweep.response.frdata for sweep in sweeps])
    found = family.frequency_response([sweep.p for sweep in sweeps], sweeps[0].response.omega)
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def shifter():
    """the phase shifter's even files predict its odd ones"""
    sweeps = shifter_files()[1]
    for preserve in ("stability", pmor.L2Gain(1)):
        family, seconds = timed(pmor.DataDrivenReducer(sweeps[::2], preserve=preserve).reduce)
        gain = max(ct.linfnorm(family[p])[0] for p in np.linspace(*family.p_range, 500))
        print(
            f"  order {family.order}, error {rms(family, sweeps[1::2]):.1e}, estimate "
            f"{family.error_estimate:.1e}, gain {gain:.6f}, {seconds:.1f} s"
        )
    save(pmor.compare(sweeps[1::2], family).plot("bode").figure, "phase_shifter")


def single_files():
    """all 19 files at one order, beside scikit-rf's vector fitting of each"""
    import skrf
    from skrf.vectorFitting import VectorFitting

    paths, sweeps = shifter_files()
    networks = [skrf.Network(str(path)) for path in paths]

    def by_skrf(poles):
        misses = []
        for network in networks:
            fit = VectorFitting(network)
            with warnings.catch_warnings(action="ignore"):
                fit.vector_fit(n_poles_real=0, n_poles_cmplx=poles // 2)
            model = [fit.get_model_response(i, j, network.f) for i, j in np.ndindex(2, 2)]
            misses.append(np.transpose(model).reshape(-1, 2, 2) - network.s)
        return np.linalg.norm(misses) / np.linalg.norm([network.s for network in networks])

    for order in (16, 20, 24, 32):
        family, seconds = timed(pmor.DataDrivenReducer(sweeps, order=order).reduce)
        print(f"  {order} states: {rms(family, sweeps):.2e} in {seconds:.1f} s", end="")
        # Each of its poles is a state for each of the two ports.
        for poles in (order // 2, order):
            print(
                "; {} poles {:.2e} in {:.1f} s".format(poles, *timed(lambda n=poles: by_skrf(n))),
                end="",
            )
        print(flush=True)


def resonance(s, p):
    w = 1e10 * (1 + 0.025 * p)
    return w * w / (s * s + s * w / 200 + w * w)


def measured(ps, count, rng):
    omega = 1e10 * np.linspace(0.9, 1.2, count)
    noise = 0.01 / np.sqrt(2) * rng.normal(size=(len(ps), count, 2)) @ [1, 1j]
    return [
        pmor.FrequencyExperiment(ct.frd(resonance(1j * omega, p) * (1 + own), omega), p)
        for p, own in zip(ps, noise, strict=True)
    ]


def moving():
    """a Q of 200, five widths between five settings, 1% noise: the worst peak error of 20 draws"""
    s, errors = 1e10j * np.linspace(0.9, 1.2, 5000), []
    for seed in range(20):
        family = pmor.DataDrivenReducer(
            measured(range(5), 801, np.random.default_rng(seed))
        ).reduce()
        errors += [abs(family[p](s) - resonance(s, p)).max() / 200 for p in np.arange(4) + 0.5]
    print(f"  {max(errors):.1%}")


def scaling():
    """ten times the frequencies, and ten times the files"""
    sizes = [(5, 1000), (5, 10_000), (5, 100_000), (50, 1000), (500, 1000)]
    rng = np.random.default_rng(0)
    data = [measured(np.linspace(0, 4, k), n, rng) for k, n in sizes]
    works = [lambda own=own: pmor.DataDrivenReducer(own).reduce() for own in data]
    times, memory = best_times(*works, rounds=2), [*map(array_megabytes, works)]
    for a, b in ((0, 1), (1, 2), (0, 3), (3, 4)):
        print(
            f"  {sizes[a]} to {sizes[b]}: time x {times[b] / times[a]:.1f}, "
            f"memory x {memory[b] / memory[a]:.1f}"
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        main(shifter, single_files, moving, scaling)
