"""What radiates a sound, and so how its waveform differs by direction.

Each emitter is a few components with a waveform of their own. A direction gives each component a
gain and a detour, and hears their sum. Directions are unit vectors in the emitter's own frame:
x is ahead and z is up.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from scipy import fft

from micmap.geometry import DEFAULT_SPEED_OF_SOUND, detour_around
from micmap.records import Array

WAVEFORM_TIME = 0.025  # s in which every component has died away.
REAR_GAIN = 0.1  # Of the treble behind a sphere; in front it is doubled.


class Emitter(NamedTuple):
    """`radius` is that of the sphere on whose front the sound is made, in metres.

    `body` is how far the chest of a person is behind the sound, and how far the person reaches
    above it. `timing_noise` is the error of an arrival time that plans and tables assume, in
    seconds. `low_cut` is where a small loudspeaker gives out, in hertz.
    """

    radius: float
    body: tuple[float, float] | None
    timing_noise: float
    low_cut: float = 0.0


EMITTERS = {
    "point": Emitter(0.0, None, 2e-5),
    "hands": Emitter(0.0, (0.3, 0.45), 1e-4),
    "handheld": Emitter(0.015, (0.35, 0.45), 2e-5),
    "phone": Emitter(0.03, (0.35, 0.45), 2e-5, low_cut=600.0),
    "talker": Emitter(0.09, (0.05, -0.15), 4e-5),
    "loudspeaker": Emitter(0.13, None, 4e-5, low_cut=70.0),
}


class HandModel(NamedTuple):
    """Set so that coherence, rise time and spectrum are those of recorded claps."""

    jets: int = 8  # Gaps between the palms and fingers through which air escapes.
    spread: float = 0.05  # m, the deviation of their places along each axis.
    focus: float = 1.5  # Each is louder by exp(focus * cosine) along its own direction.
    first_contact: float = 0.07  # The amplitude at which a jet starts, against its peak.
    rise: tuple[float, float] = (3e-4, 1.4e-3)  # s from there to the peak.
    decay: tuple[float, float] = (2e-3, 5e-3)  # s
    band: tuple[float, float] = (700.0, 6000.0)  # Hz
    cavity: tuple[float, float] = (400.0, 2000.0)  # Hz; its ring is the same in all directions.
    cavity_gain: float = 0.4  # Against all the jets together.


HANDS = HandModel()


class Radiation(NamedTuple):
    """`waveforms` is `(components, samples)`. `pattern` takes directions `(count, 3)` to gains and
    to detours in metres, both `(components, count)`."""

    waveforms: Array
    pattern: Callable[[Array], tuple[Array, Array]]

    def spectra(self, size: int) -> Array:
        return fft.rfft(self.waveforms, size)

    @property
    def diffuse_gains(self) -> Array:
        """Each component's RMS gain over all directions."""
        return np.sqrt(np.square(self.pattern(_all_directions())[0]).mean(axis=1))

    @property
    def diffuse_waveform(self) -> Array:
        """Has the spectrum that reverberation gets from all directions together."""
        return self.diffuse_gains @ self.waveforms


POINT = Radiation(np.ones((1, 1)), lambda ways: (np.ones((1, len(ways))), np.zeros((1, len(ways)))))


def radiation_of(name: str, rate: int, rng: np.random.Generator) -> Radiation:
    if name == "point":
        return POINT
    return _hands(rate, rng) if name == "hands" else _sphere(EMITTERS[name], rate)


def turned(vectors: Array, heading: Array | float) -> Array:
    """`vectors` in the frame of someone who faces `heading`, in radians from x towards y."""
    level = (vectors[..., 0] + 1j * vectors[..., 1]) * np.exp(-1j * heading)
    return np.stack([level.real, level.imag, vectors[..., 2]], axis=-1)


def unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def _sphere(emitter: Emitter, rate: int) -> Radiation:
    """A head-shadow filter after Brown and Duda (1998), used in reverse: the bass goes all round,
    and the treble follows a squared cardioid."""
    pulse = scipy.signal.unit_impulse(round(WAVEFORM_TIME * rate))
    if emitter.low_cut:
        low_cut = scipy.signal.butter(2, emitter.low_cut, "highpass", fs=rate)
        pulse = scipy.signal.lfilter(*low_cut, pulse)
    corner = 2 * DEFAULT_SPEED_OF_SOUND / emitter.radius  # rad/s
    bass = scipy.signal.lfilter(*scipy.signal.bilinear([corner], [1, corner], rate), pulse)

    def pattern(directions: Array) -> tuple[Array, Array]:
        treble = REAR_GAIN + (2 - REAR_GAIN) * np.square((1 + directions[:, 0]) / 2)
        detours = detour_around(emitter.radius, directions[..., 0])
        return np.array([np.ones_like(treble), treble]), np.array([detours, detours])

    return Radiation(np.array([bass, pulse - bass]), pattern)


def _hands(rate: int, rng: np.random.Generator) -> Radiation:
    """One clap, of unit energy: jets of noise from several places, and the hollow's ring."""
    times = np.arange(round(WAVEFORM_TIME * rate)) / rate
    count = HANDS.jets + 1
    rises = rng.uniform(*HANDS.rise) * rng.uniform(0.6, 1.4, (count, 1))
    growth = HANDS.first_contact ** np.maximum(1 - times / rises, 0)
    decay = np.exp(-np.maximum(times - rises, 0) / rng.uniform(*HANDS.decay))
    bursts = rng.normal(size=(count, len(times))) * growth * decay
    corners = 2 * np.pi * np.array(HANDS.band)
    band = scipy.signal.bilinear(*scipy.signal.butter(1, corners, "band", analog=True), rate)
    cavity = scipy.signal.iirpeak(rng.uniform(*HANDS.cavity), 2, fs=rate)
    ring, jets = scipy.signal.lfilter(*cavity, bursts[:1]), scipy.signal.lfilter(*band, bursts[1:])
    places = rng.normal(0, HANDS.spread, (HANDS.jets, 3))
    places = np.vstack([np.zeros(3), places - places.mean(axis=0)])
    aims = np.vstack([np.zeros(3), unit(places[1:])])

    def pattern(directions: Array) -> tuple[Array, Array]:
        return np.exp(HANDS.focus * aims @ directions.T), -places @ directions.T

    waveforms = unit(np.vstack([ring, jets]))
    shares = unit(np.array([HANDS.cavity_gain, *[HANDS.jets**-0.5] * HANDS.jets]))
    gains = shares / Radiation(waveforms, pattern).diffuse_gains
    return Radiation(gains[:, None] * waveforms, pattern)


def _all_directions(count: int = 100) -> Array:
    """Evenly spread, along a Fibonacci spiral."""
    steps = np.arange(count) + 0.5
    height = 1 - 2 * steps / count
    level = np.sqrt(1 - height**2) * np.exp(1j * np.pi * (1 + 5**0.5) * steps)
    return np.column_stack([level.real, level.imag, height])
