"""Brazil's waves, with the published parameters: the L1 scheme beside the converged solution.

Writes brazil_waves.png to the current folder.
"""

import matplotlib.pyplot as plt

import fracomp as fc
from fracomp.models import ml_sir

omega = "5.6941 * exp(-t / 140) * cos(pi * t / 110)**2"
model = ml_sir(N=210147125, i0=1, omega=omega, alpha=0.8, beta=0.9, tau=10.6744, gamma=6.08e-5)

figure, ax = plt.subplots(figsize=(7, 3.6), layout="constrained")
for label, dt, dash in [
    ("converged", None, "-"),
    ("L1, dt = 0.1", 0.1, ":"),
    ("L1, dt = 1", 1, "--"),
]:
    solution = fc.solve(model, 400, "l1" if dt else "auto", dt=dt)
    day, height = solution.peak("I")
    print(f"{label}: I peaks at {height:,.0f} on day {day:.1f}, error {solution.error:.2g}")
    ax.plot(solution.t, solution["I"] / 1e6, dash, color="#D55E00", label=label)
ax.set(xlabel="days since 26 February 2020", ylabel="millions of people in I")
ax.legend()
figure.savefig("brazil_waves.png", dpi=100)
