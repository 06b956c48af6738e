"""Time and peak memory of rendering a scene, beside pyroomacoustics' full image model.

    .venv/bin/python scripts/benchmark_simulate.py [SCENE.toml] [--images]

The default scene is Wang et al.'s: 15 x 15, RT60 1 s, 48 kHz.
"""

import argparse
import resource
import sys
import tempfile
import time
from pathlib import Path

import pyroomacoustics as pra

import micmap
from micmap.simulation.scene import read_scene

PAPER = Path(__file__).resolve().parent.parent / "examples" / "paper.toml"


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def full_image_seconds(scene):
    """The impulse responses of the first source alone, at the order that Sabine's formula asks."""
    began = time.process_time()
    absorption, order = pra.inverse_sabine(scene.room.requested_rt60, scene.room.size)
    rate = max(device.rate for device in scene.devices)
    room = pra.ShoeBox(scene.room.size, rate, materials=pra.Material(absorption), max_order=order)
    room.add_source(scene.sources[0]).add_microphone_array(scene.mics.T).compute_rir()
    return time.process_time() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("scene", nargs="?", default=PAPER)
    parser.add_argument("--images", action="store_true", help="also time the full image model")
    arguments = parser.parse_args()

    began = time.process_time()
    simulation = micmap.simulate(arguments.scene)
    with tempfile.TemporaryDirectory() as folder:
        simulation.save(folder)
    seconds = time.process_time() - began
    sounds, mics = simulation.truth.arrival_times.shape
    print(f"{mics} microphones, {sounds} sounds, {simulation.recordings[0].duration:.0f} s")
    print(f"RT60 requested {simulation.requested_rt60} s, measured {simulation.measured_rt60} s")
    print(f"rendered and saved in {seconds:.1f} s of CPU, peak memory {peak_megabytes():.0f} MB")
    if arguments.images:
        del simulation
        one = full_image_seconds(read_scene(arguments.scene))
        print(f"full image model: {one:.1f} s of CPU a source, peak {peak_megabytes():.0f} MB")
        print(f"for all sources, its responses alone cost {sounds * one / seconds:.0f} times ours")


if __name__ == "__main__":
    main()
