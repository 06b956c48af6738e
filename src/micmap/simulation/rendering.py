"""What each device records: the sound field, then its clock, noise, filter and converter."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy
import soxr
from scipy import fft

from micmap.errors import InputError
from micmap.records import Array, Progress
from micmap.simulation.devices import Recorder
from micmap.simulation.room import LEAD_IN, measure_rt60
from micmap.simulation.scene import Scene, random_stream

QUIET_END = 0.3  # s that are recorded after the last echo.
SHORTEST_EVENT = 0.25  # s; a clap's level is taken over this time, about as the ear does.
NOISE_CORNER = 100.0  # Hz; coloured noise is flat below, so that rumble does not set the SNR.
PEAK = 0.9  # Of full scale, on the loudest device.
FULL_SCALE = 2**15
MOST_SAMPLES = 1e9  # 4 GB of sound field.
MEASURED_EVENTS = 8  # The RT60 is a median over these events' responses.


class Rendering(NamedTuple):
    """16-bit `(frames, channels)` for each device, and the RT60 if the room has a decay."""

    samples: list[Array]
    measured_rt60: float | None


class SoundField(NamedTuple):
    """For each device `(channels, frames)` from its start, in reference time; power in events."""

    signals: list[Array]
    power: float
    measured_rt60: float | None


def render(scene: Scene, progress: Progress) -> Rendering:
    rate = max(device.rate for device in scene.devices)
    signals, power, measured_rt60 = _sound_field(scene, rate, progress)
    noise_level = math.sqrt(power) * 10 ** (-scene.snr_db / 20)
    rng = random_stream(scene.seed, "noise")
    for k, device in enumerate(scene.devices):
        progress("Recording", k, len(signals))
        if noise_level:
            for channel in signals[k]:
                channel += noise_level * _noise(len(channel), rate, scene.noise_slope, rng)
        signals[k] = _record(signals[k].T, rate, device)
    scale = PEAK * FULL_SCALE / max(np.abs(samples).max() for samples in signals)
    for k, samples in enumerate(signals):
        signals[k] = np.rint(samples * scale).astype(np.int16)
    return Rendering(signals, measured_rt60)


def _sound_field(scene: Scene, rate: int, progress: Progress) -> SoundField:
    signals = [np.zeros(shape, np.float32) for shape in _shapes(scene, rate)]
    channels = [channel for device in signals for channel in device]
    starts = np.array([device.start for device in scene.mic_devices])
    sound_rng, tail_rng = random_stream(scene.seed, "sounds"), random_stream(scene.seed, "tails")
    powers, decays = [], []
    for j, sound in enumerate(scene.sounds):
        progress("Playing sounds", j, len(scene.sounds))
        length = max(sound.duration, SHORTEST_EVENT) * rate
        dry = sound.samples(rate, sound_rng) * float(scene.levels[j] * math.sqrt(length))
        # Each device samples on its own grid: the fraction of a sample goes into the response.
        firsts, fractions = np.divmod((scene.emission_times[j] - starts) * rate, 1)
        responses = scene.room.responses(scene.sources[j], scene.mics, rate, fractions, tail_rng)
        if scene.room.has_tail and j < MEASURED_EVENTS:
            decays += measure_rt60(responses, rate)
        wet = scipy.signal.fftconvolve(dry[None], responses, axes=1)
        powers.append(np.square(wet).sum(axis=1).mean() / length)
        for channel, first, heard in zip(channels, firsts.astype(int) - LEAD_IN, wet, strict=True):
            heard = heard[max(-first, 0) :]
            place = channel[max(first, 0) :][: len(heard)]
            place += heard[: len(place)]
    return SoundField(signals, float(np.mean(powers)), float(np.median(decays)) if decays else None)


def _shapes(scene: Scene, rate: int) -> list[tuple[int, int]]:
    """Every device records until the last sound has died away."""
    end = scene.emission_times[-1] + scene.sounds[-1].duration + scene.room.response_time
    end += QUIET_END
    for device in scene.devices:
        if device.start >= scene.emission_times[-1] + scene.sounds[-1].duration:
            raise InputError(f"{scene.origin}: {device.name} starts after the last sound")
        for jump in device.jumps:
            if not device.start < jump.time < end:
                span = f"it records from {device.start:z.1f} to {end:.1f} s"
                raise InputError(
                    f"{scene.origin}: no drop on {device.name} at {jump.time:g} s; {span}"
                )
    shapes = [(device.channels, math.ceil((end - device.start) * rate)) for device in scene.devices]
    total = sum(math.prod(shape) for shape in shapes)
    if total > MOST_SAMPLES:
        raise InputError(
            f"{scene.origin}: {total:.2g} samples are more than the {MOST_SAMPLES:.0g} that can be "
            "rendered; shorten the scene or lower the rate"
        )
    return shapes


def _noise(count: int, rate: int, slope: int, rng: np.random.Generator) -> Array:
    """Unit power."""
    noise = rng.standard_normal(count, np.float32)
    if slope:
        size = fft.next_fast_len(count, real=True)
        shape = np.maximum(fft.rfftfreq(size, 1 / rate), NOISE_CORNER) ** (-slope / 2)
        noise = fft.irfft(fft.rfft(noise, size) * shape.astype(np.float32), size)[:count]
    return noise / noise.std()


def _record(sound: Array, rate: int, device: Recorder) -> Array:
    if device.rate * device.pace != rate:
        # soxr keeps the first sample's time, so the clock still reads 0 there.
        sound = soxr.resample(sound, rate, device.rate * device.pace, "VHQ")
    if device.low_cut:
        low_cut = scipy.signal.butter(1, device.low_cut, "highpass", fs=device.rate, output="sos")
        sound = scipy.signal.sosfilt(low_cut.astype(np.float32), sound, axis=0)
    kept = np.ones(len(sound), bool)
    for jump in device.jumps:
        resume = round((jump.time - device.start) * device.pace * device.rate)
        kept[max(resume + round(jump.size * device.rate), 0) : resume] = False
    return device.gain * (sound[kept] if device.jumps else sound)
