import numpy as np
from rendered import changed, rendered

import micmap
from micmap.geometry import distances


def test_a_muffled_direct_sound_has_a_low_level_whatever_the_gain():
    simulation = rendered("claps")
    truth, recordings = simulation.truth, list(simulation.recordings)

    def muffled(samples):
        for time in truth.arrival_times[::2, 0]:
            samples[round(16000 * time) - 20 : round(16000 * time) + 40] *= 0.4
        return 0.1 * samples

    recordings[0] = changed(recordings[0], muffled)
    paths = distances(truth.source_positions, truth.mic_positions)
    levels = micmap.find_arrivals(recordings).direct_db + 20 * np.log10(paths)
    own = (levels - np.median(levels[:, 1:], axis=1, keepdims=True))[:, 0]
    assert abs(np.median(own[1::2])) < 2 and -12 < np.median(own[::2]) < -5
