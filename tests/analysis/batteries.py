"""Published circuits and their simulated response, computed without the code under test.

The tables are from A. J. Fairweather's thesis (Sheffield, 2015), tables 13 and 23.
"""

import numpy as np
from numpy.polynomial import Polynomial

from orchestrator.analysis.spectrum import Spectrum
from orchestrator.model.excitation import Capture, Prbs

CLOCKS_HZ = (0.5, 2, 8, 32, 125, 250, 500, 1250)
LEVELS_A = {"discharge": (-4, 0), "charge": (0, 4), "bipolar": (-4, 4)}
BAND_HZ = np.geomspace(0.5 / 63, 1250 / 3, 48)
RD = 4800.0

AGING = [
    {"Ri": ri / 1e3, "Rt": rt / 1e3, "Cs": cs, "Rd": RD, "Cb": cb, "Rx1": rx / 1e3, "Cx1": cx}
    for cb, ri, rt, cs, rx, cx in [
        (92516, 4.9, 10, 4.5, 11, 50), (83722, 5, 14, 4.5, 17, 45), (76282, 5.1, 14, 4.5, 13, 45),
        (71486, 5.5, 16, 4.5, 7, 45), (70857, 5.5, 16, 4.5, 7, 45), (83005, 5.5, 15, 4.5, 7, 40),
        (77220, 5.9, 15, 4.5, 7, 40), (79500, 6.1, 16, 4, 7, 40), (75915, 6.5, 16, 2, 7, 30),
        (57655, 8.7, 16, 0.9, 6, 25), (67742, 10.5, 16, 0.8, 6, 15), (53945, 12.5, 20, 0.4, 6, 12),
        (54805, 33.4, 20, 0.4, 5.5, 12), (61433, 33.5, 20, 0.4, 5, 12), (55251, 35.5, 20, 0.4, 5, 10),
        (30621, 37.7, 20, 0.4, 7, 12), (30270, 38.9, 20, 0.4, 7, 35), (27434, 40, 20, 0.4, 7, 35),
        (21189, 43.6, 300, 0.4, 7, 2), (6229, 542.2, 85, 0.06, 25, 5),
    ]
]  # fmt: skip
THREE_MODES = [
    {"Ri": ri / 1e3, "Rt": rt / 1e3, "Cs": cs, "Rd": RD, "Cb": 121960, "Rx": rx / 1e3, "Cx": cx}
    for ri, rt, cs, cx, rx in [
        (5.5, 35.3, 3.9, 60, 5.8), (6, 12, 6, 34, 4), (6, 300, 4, 2, 9), (5.5, 11.3, 12, 60, 10),
        (6, 9.5, 16, 35, 9), (6, 10.75, 20, 60, 9), (13.7, 19.2, 1, 31, 12.5), (21, 13.8, 2.5, 16, 9),
        (22.5, 14.6, 2.5, 22, 9),
    ]
]  # fmt: skip
RANDLES = {"Ri": 0.005, "Rt": 0.012, "Cs": 20.0, "Rd": RD, "Cb": 88400.0}


def ratio(p):
    """Numerator and denominator in s of whichever published circuit has these parameters."""
    s, one = Polynomial([0, 1]), Polynomial([1])

    def series(a, b):
        return a[0] * b[1] + b[0] * a[1], a[1] * b[1]

    def parallel(a, b):
        return a[0] * b[0], a[0] * b[1] + b[0] * a[1]

    def branch(r, c):
        return 1 + p[r] * p[c] * s, p[c] * s

    z = series((p["Rt"] * one, 1 + p["Rt"] * p["Cs"] * s), (p["Rd"] * one, 1 + p["Rd"] * p["Cb"] * s))
    z = series((p["Ri"] * one, one), parallel(z, branch("Rx1", "Cx1")) if "Rx1" in p else z)
    return parallel(z, branch("Rx", "Cx")) if "Rx" in p else z


def true_impedance(p, frequency_hz):
    top, bottom = ratio(p)
    return top(2j * np.pi * frequency_hz) / bottom(2j * np.pi * frequency_hz)


def noisy(impedance, rng, noise=0.003, frequency_hz=BAND_HZ):
    """A spectrum with this relative noise on both the real and the imaginary part."""
    error = rng.normal(0, noise, (2, len(frequency_hz)))
    return Spectrum(frequency_hz, impedance * (1 + error[0] + 1j * error[1]), np.ones(len(frequency_hz)))


def staircase(edges_s, levels_a, time_s):
    return np.append(0.0, levels_a)[np.searchsorted(edges_s, time_s, side="right")]


def response(p, edges_s, levels_a, time_s):
    """The exact voltage of a circuit at rest before the first edge, mode by mode."""
    top, bottom = ratio(p)
    poles = bottom.roots().real
    poles -= bottom(poles) / bottom.deriv()(poles)
    voltage = top.coef[-1] / bottom.coef[-1] * staircase(edges_s, levels_a, time_s)
    index = np.maximum(np.searchsorted(edges_s, time_s, side="right") - 1, 0)
    since = np.maximum(time_s - edges_s[index], 0)
    for pole in poles:
        state = [0.0]
        for level, growth in zip(levels_a.tolist(), np.expm1(pole * np.diff(edges_s)).tolist(), strict=False):
            state.append(state[-1] * (1 + growth) + level * growth / pole)
        now = np.array(state)[index] * np.exp(pole * since) + levels_a[index] * np.expm1(pole * since) / pole
        voltage += top(pole) / bottom.deriv()(pole) * now
    return voltage


def daq_capture(p, shape, rng, per_bit=16.0, lead=0.0, tail=0.0, filtered=False, stop=None):
    """16 bits over ±20 V and ±10 A, 0.3 mV of noise, 20 mV/min of drift, and the current half a sample late.

    The sequence starts `lead` samples into the recording, which runs on for `tail` samples. A filtered
    sample is the mean over its sample period; any other is of one instant. The current
    stops early after `stop` bits.
    """
    step_s = 1 / (shape.clock_hz * per_bit)
    levels = np.append(np.tile(shape.levels(), shape.periods)[:stop], 0.0)
    edges = (lead - 1e-6) * step_s + np.arange(len(levels)) / shape.clock_hz
    time = step_s * np.arange(round(shape.duration_s / step_s + lead + tail))
    instants = time + step_s * (np.arange(-3.5, 4) / 8 if filtered else np.zeros(1))[:, None]
    voltage = 12.8 + response(p, edges, levels, instants).mean(axis=0) - 0.020 / 60 * time
    current = staircase(edges, levels, instants + step_s / 2).mean(axis=0)

    def converted(signal, noise, full_scale):
        return np.round(rng.normal(signal, noise) * 32768 / full_scale) * full_scale / 32768

    return Capture(shape, time, converted(voltage, 3e-4, 20), converted(current, 1e-3, 10), skew_s=step_s / 2)


def daq_step(p, mode, rng, clocks_hz=CLOCKS_HZ, periods=4, **how):
    return [daq_capture(p, Prbs(6, clock, *LEVELS_A[mode], periods), rng, **how) for clock in clocks_hz]


def polls(shape, duration_s, poll_s, rng, jitter):
    """Poll times, and the level that the loop writes just after each."""
    time = poll_s * np.arange(round(duration_s / poll_s) + 1.0)
    time[1:] += poll_s * rng.uniform(0, jitter, len(time) - 1)
    return time, np.array([shape.current(each, 0) for each in time])


def polled_capture(p, shape, duration_s, poll_s, rng, jitter=0.0, noise_v=2e-5):
    time, levels = polls(shape, duration_s, poll_s, rng, jitter)
    voltage = 12.8 + response(p, time + 1e-9, levels, time) + rng.normal(0, noise_v, len(time))
    return Capture(shape, time, voltage, np.append(0.0, levels[:-1]), np.full(len(time), 21.0))


def worst_error(spectrum, truth):
    """In per cent of the modulus, and in degrees."""
    quotient = spectrum.impedance_ohm / truth
    return 100 * abs(abs(quotient) - 1).max(), abs(np.angle(quotient, deg=True)).max()


def steady_prbs(clock_hz, circuit=AGING[0], henry=0.0, bits=6, hum=(0, 0), seed=0):
    """Four periods of ±4 A in the steady state, 16 samples a bit, with 0.1 mV of noise. `hum` is (Hz, V)."""
    rng, shape = np.random.default_rng(seed), Prbs(bits, clock_hz, -4, 4, 4)
    current = np.repeat(np.tile(shape.levels(), shape.periods), 16).astype(float)
    time = np.arange(len(current)) / (16 * clock_hz)
    hz = np.fft.rfftfreq(len(time), time[1])[1:]
    ohm = true_impedance(circuit, hz) + 2j * np.pi * hz * henry * (hz < clock_hz)
    voltage = np.fft.irfft(np.fft.rfft(current) * np.append(0, ohm), len(time))
    voltage += hum[1] * np.sin(2 * np.pi * (hum[0] * time + rng.uniform()))
    return Capture(shape, time, rng.normal(12.6 + voltage, 1e-4), current)
