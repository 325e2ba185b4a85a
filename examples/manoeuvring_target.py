"""An aircraft turns at random, and one radar reading in twenty is wild. Which filter keeps up?

Five filters meet the same 10,000 flights. The bound is the error of a filter that is told of every
turn and every wild reading, so no real one can reach it. A gate now and then locks onto the
wrong course; those flights are counted as lost, and left out of its RMSE.
"""

import warnings

import jax
import matplotlib.pyplot as plt
import numpy as np
from _figures import save

import jaxkf as kf

jax.config.update("jax_enable_x64", True)
warnings.filterwarnings("ignore", ".*runs diverged")  # the table has their number
KEY, STEPS, RUNS = jax.random.key(0), 60, 10_000
PRIOR = dict(m0=[3000, -2000, 0, 100], P0=np.diag([30.0, 30, 3, 3]) ** 2)


def aircraft(turn_rate, wild=1, intensity=0.5):
    """Metres and seconds. A wild reading has 30 times the usual error."""
    motion = kf.models.coordinated_turn(
        turn_rate=turn_rate, acceleration_intensity=intensity, **PRIOR
    )
    variances = dict(range_variance=(20 * wild) ** 2, bearing_variance=(0.005 * wild) ** 2)
    return kf.models.range_bearing(motion, **variances)


rates = [0, 0.08, -0.08]
turns = np.array([[0.94, 0.03, 0.03], [0.08, 0.92, 0], [0.08, 0, 0.92]])
glitches = np.array([[0.95, 0.05], [0.95, 0.05]])
truth = kf.Switching(
    [aircraft(rate, wild) for rate in rates for wild in (1, 30)],
    transitions=np.kron(turns, glitches),
    initial=[1, 0, 0, 0, 0, 0],
)
agile = aircraft(0, intensity=100)
imm = kf.Switching([aircraft(rate) for rate in rates], turns, initial=[1, 0, 0])
filters = {
    "EKF": (agile, None),
    "EKF, gate": (agile, kf.Gate(0.9999)),
    "IMM": (imm, None),
    "IMM, gate": (imm, kf.Gate(0.9999)),
    "IMM, Student's t": (imm, kf.StudentT(4)),
}

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
print(f"{'':18}position RMSE   NEES / 4   flights lost")
for name, (assumed, outliers) in filters.items():
    is_last = name == list(filters)[-1]
    study = kf.monte_carlo(
        KEY,
        truth,
        STEPS,
        RUNS,
        assumed=assumed,
        outliers=outliers,
        divergence=1e9,
        bound=is_last,
    )
    kept, every = (np.hypot(*rmse.T[:2]).mean() for rmse in (study.rmse, study.rmse_all))
    lost = f"   (the RMSE with them is {every:.1f} m)" if study.diverged else ""
    print(f"{name:18}{kept:11.1f} m{study.nees.mean() / 4:11.2f}{study.diverged:15}{lost}")
    kf.plot.rmse(study, state=[0, 1], label=name, ax=right)
print(f"{'Cramer-Rao bound':18}{np.linalg.norm(study.rmse_bound[:, :2], axis=1).mean():11.1f} m")
right.set(ylabel=f"position RMSE over {RUNS:,} flights (m)", yscale="log", ylim=(10, 200))
right.set_yticks([10, 20, 50, 100, 200], ["10", "20", "50", "100", "200"])

flight = kf.simulate(jax.random.key(2), truth, STEPS)
distance, bearing = np.asarray(flight.observations).T
east, north = distance * np.cos(bearing), distance * np.sin(bearing)
track = kf.filter(imm, flight.observations, outliers=kf.Gate(0.9999))
rejected = np.asarray(track.weights) == 0
left.plot(*flight.states[:, :2].T, color="0.6", linewidth=4, label="truth")
left.plot(east[~rejected], north[~rejected], "k.", markersize=3, label="readings")
left.plot(east[rejected], north[rejected], "x", color="C3", label="rejected")
left.plot(*track.means[:, :2].T, color="C3", linewidth=1, label="IMM, gate")
left.set(xlabel="east (m)", ylabel="north (m)", title="One flight")
left.set_aspect("equal", "datalim")
left.legend()
save(figure, "manoeuvring_target")
