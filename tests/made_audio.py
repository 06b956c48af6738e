"""Audio files in the formats that devices save."""

import av
import numpy as np
import soundfile


def write_audio(path, stereo, rate):
    """By the suffix; libsndfile cannot write m4a."""
    if path.suffix != ".m4a":
        soundfile.write(path, stereo, rate)
        return
    with av.open(str(path), "w") as container:
        stream = container.add_stream("aac", rate=rate, layout="stereo")
        stream.bit_rate = 192000
        planes = np.ascontiguousarray(stereo.T, np.float32)
        frame = av.AudioFrame.from_ndarray(planes, "fltp", "stereo")
        frame.sample_rate, frame.pts = rate, 0
        container.mux(stream.encode(frame) + stream.encode(None))
