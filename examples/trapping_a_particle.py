"""Hold a diffusing particle in place: what each kind of knowledge is worth."""

import jax
import matplotlib.pyplot as plt
import numpy as np
from _figures import save

import jaxkf as kf

jax.config.update("jax_enable_x64", True)

model = kf.LinearGaussian(A=1, B=1, C=1, Q=1, R=1)
cost = kf.QuadraticCost(state=1, input=0)

gains = np.linspace(0.15, 1.4, 1251)
raw = np.asarray(kf.expected_cost(model, cost, kf.LinearController(D=-gains[:, None, None])))
figure, axes = plt.subplots(figsize=(7, 4.5), layout="constrained")
axes.plot(gains, raw, "k", label="feedback on the raw reading")

print(f"{'':28} gain  (known)   mean square (known)")
best, least = gains[raw.argmin()], raw.min()
print(f"{'raw reading, best gain':28} {best:.3f} (0.618)   {least:.7f}   (1.6180340)")
for name, information, known in [
    ("state known", "state", 1),
    ("LQG on the current reading", "current", 1.6180340),
    ("LQG on past readings", "past", 2.6180340),
]:
    controller = kf.lqg(model, cost, information=information)
    gain, square = controller.gain.item(), controller.expected_cost.item()
    print(f"{name:28} {gain:.3f} (1.000)   {square:.7f}   ({known:.7f})")
    (point,) = axes.plot(gain, square, "o", label=name)
    axes.axhline(square, color=point.get_color(), linestyle=":")

axes.set(xlabel="gain", ylabel="mean square position", title="Trapping a particle", ylim=(0, 5))
axes.legend(loc="upper center")
save(figure, "trapping_a_particle")
