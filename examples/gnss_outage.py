"""A GNSS/INS through an outage: 128 runs along a figure of eight, and the budget of their error."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _figures import save

import jaxkf as kf

jax.config.update("jax_enable_x64", True)

t = np.arange(6000) / 100  # the IMU runs at 100 Hz
positions = np.c_[150 * np.sin(t / 12), 60 * np.sin(t / 6), 0 * t]
north, east, _ = np.gradient(positions, t, axis=0).T
attitudes = np.c_[0 * t, 0 * t, np.arctan2(east, north)]
model = kf.models.inertial(
    position_noise=0.5,
    every={"position": 100},  # and the receiver at 1 Hz
    dt=0.01,
    P0={"position": 4, "velocity": 0.04, "attitude": 1e-4, "accel_bias": 1e-4, "gyro_bias": 1e-7},
)
drive = kf.Scenario.along(model, positions, attitudes)
has_sky = (t < 30) | (t >= 50)

key = jax.random.key(0)
study = kf.monte_carlo(key, drive, len(t), 128, observed=has_sky, scores=True, paths=True)
print(study.summary())

analysis = kf.covariance_analysis(drive.model, len(t), u=drive.u, observed=has_sky)
end = 4999
found, known = (np.hypot(*each.rmse[end, :2]) for each in (study, analysis))
cep, most = study.percentile([50, 95], ["position_0", "position_1"], end)
print(f"\nAt the end of the outage the horizontal RMSE is {found:.2f} m (known: {known:.2f} m).")
print(f"The CEP is {cep:.2f} m, and 95% of the runs are within {most:.2f} m.")
print(f"The worst run is number {study.worst(state='position')[0]}.")

figure, (top, bottom) = plt.subplots(2, figsize=(10, 7), sharex=True, layout="constrained")
kf.plot.errors(study, state="position_0", times=t, ax=top)
kf.plot.budget(analysis, state=["position_0", "position_1"], times=t, ax=bottom)
top.set(xlabel="", ylabel="error to the north (m)")
bottom.set(xlabel="time (s)", ylabel="horizontal variance (m²)")
save(figure, "gnss_outage")
