"""The simulation in section III-C of Mourya et al.: six receivers and a target on a spiral."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from micmap.tracking.records import Echoes

TRANSMITTERS = np.array([[0.0, 0.0], [2000.0, 2000.0]])
RECEIVERS = 100.0 * np.array([[-10, -10], [15, -10], [-10, 10], [15, 10], [15, 25], [25, 15]])
LINKS = ((0, 1), (0, 2), (1, 3), (2, 3), (3, 4), (3, 5))
CENTRE = np.array([500.0, 500.0])
GROWTH, TURN = 2.5, 0.25  # m and radians a sample
RANGE_NOISE, BEARING_NOISE = 5.0, np.radians(0.5)  # The paper gives the latter no unit.
STEP, BEARING_WEIGHT = 2e-8, 1.0  # The paper's γ and ω.
SETTLING_SAMPLES = 20  # Left out of a stated error, as the paper's start lags.


def spiral(seed: int = 0, samples: int = 80) -> Echoes:
    """Noisy echoes of each transmitter at each receiver, once a second, with the true positions."""
    rng = np.random.default_rng(seed)
    count = np.arange(samples)
    turned = GROWTH * count * np.exp(1j * TURN * count)
    truth = CENTRE + np.column_stack([turned.real, turned.imag])
    shape = samples, len(RECEIVERS), len(TRANSMITTERS)
    sample, receiver, transmitter = np.indices(shape).reshape(3, -1)
    inbound = truth[sample] - RECEIVERS[receiver]
    outbound = truth[sample] - TRANSMITTERS[transmitter]
    exact = Echoes(
        receiver_names=[f"r{k + 1}" for k in range(len(RECEIVERS))],
        receivers=RECEIVERS.copy(),
        times=sample.astype(float),
        heard_by=receiver,
        transmitters=TRANSMITTERS[transmitter],
        ranges=np.hypot(*inbound.T) + np.hypot(*outbound.T),
        bearings=np.arctan2(inbound[:, 1], inbound[:, 0]),
        links=list(LINKS),
        true_positions=truth,
    )
    return replace(
        exact,
        ranges=exact.ranges + rng.normal(0, RANGE_NOISE, len(sample)),
        bearings=exact.bearings + rng.normal(0, BEARING_NOISE, shape[:2])[sample, receiver],
    )
