"""Accuracy of the whole chain on simulated rooms, beside plain GCC-PHAT on the same audio.

python scripts/benchmark_accuracy.py [--layouts N] [--voices FOLDER] [SCENE ...]
"""

import argparse

import numpy as np

import micmap
from micmap.cli.terminal import print_table


def between(low, high):
    return {"min": low, "max": high}


def scenes(voice):
    speech = {"sound": voice, "duration": 3.0}
    paper = {"devices": {"count": 15}, "sources": speech | {"count": 15}}
    phones = {
        "rate": [48000, 44100, 16000],
        "offset": between(-60, 60),
        "drift_ppm": [0, 200, -200, 120, -60, 30, -150],
        "gain_db": between(-26, 0),
        "low_cut": between(40, 200),
        "inverted": ["dev03"],
    }
    hall = {"size": [35, 22, 9], "rt60": 1.8}
    drop = {"device": "dev05", "time": 18.0, "samples": 256}
    return {
        "claps": {},
        "one-8-channel-file": {"devices": {"count": 1, "channels": 8}},
        "even-claps": {"sources": {"pause": 1.0}, "devices": {"offset": between(-5, 5)}},
        "claps-snr-5-db": {"noise": {"snr_db": 5}},
        "phones-claps": {"devices": phones, "sources": {"count": 30}},
        "dropped-samples": {"devices": {"drops": [drop]}, "sources": {"count": 30}},
        "hall-claps": {"room": hall, "sources": {"pause": between(1.5, 2.5)}},
        "speech-rt-0.3": paper | {"room": {"size": [10, 10, 3], "rt60": 0.3}},
        "speech-rt-0.7": paper | {"room": {"size": [10, 10, 3], "rt60": 0.7}},
        "speech-rt-1.0": paper | {"room": {"size": [10, 10, 3], "rt60": 1.0}},
        "speech-snr-15-db": {"sources": speech, "noise": {"snr_db": 15}},
        "phones-speech": {"devices": phones, "sources": speech},
        "hall-speech": {"room": hall, "sources": speech | {"pause": between(1.5, 2.5)}},
    }


def score(simulation, picker):
    """Mean microphone error and stated error in mm, and the verdict."""
    truth = micmap.Positions(simulation.truth.mic_names, simulation.truth.mic_positions)
    try:
        result = micmap.calibrate(simulation.recordings, picker=picker)
        error = micmap.evaluate(result, truth).mean_error
    except micmap.InputError:
        return np.inf, np.inf, "failed"
    return 1e3 * error, 1e3 * np.nanmean(result.mic_std), result.verdict


def row(name, scene, layouts):
    ours, plain = [], []
    for seed in range(100, 100 + layouts):
        simulation = micmap.simulate(scene, seed=seed)
        ours.append(score(simulation, "direct-path"))
        plain.append(score(simulation, "gcc-phat")[0])
    errors, stated, verdicts = zip(*ours, strict=True)
    figures = np.median(errors), max(errors), np.median(stated), np.median(plain)
    return [name, *(f"{value:.1f}" for value in figures), f"{verdicts.count('good')}/{layouts}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="SCENE", choices=[[], *scenes("speech")])
    parser.add_argument("--layouts", type=int, default=5)
    parser.add_argument("--voices", default="speech", help="dry speech files; else synthetic")
    options = parser.parse_args()
    chosen = scenes(options.voices)
    print_table(
        ["scene", "median mm", "worst mm", "stated mm", "gcc-phat mm", "good"],
        [row(name, chosen[name], options.layouts) for name in options.names or chosen],
    )


if __name__ == "__main__":
    main()
