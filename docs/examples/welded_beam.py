"""The cheapest welded cantilever for each of many loads, in one batch. Units are inches, pounds and dollars.

The model is a standard test of design optimisation. Its best known cost at 6,000 lb is 1.724852.
"""

import jax.numpy as jnp
import numpy as np

import psajax

LENGTH, YOUNG, SHEAR = 14.0, 30e6, 12e6


def cost(beam, load):
    weld, seam, height, width = beam["weld"], beam["seam"], beam["height"], beam["width"]
    return 1.10471 * weld**2 * seam + 0.04811 * height * width * (LENGTH + seam)


def limits(beam, load):
    weld, seam, height, width = beam["weld"], beam["seam"], beam["height"], beam["width"]
    radius = jnp.hypot(seam, weld + height) / 2
    inertia = 8**0.5 * weld * seam * (seam**2 / 12 + (weld + height) ** 2 / 4)
    direct, twist = load / (2**0.5 * weld * seam), load * (LENGTH + seam / 2) * radius / inertia
    buckling = 4.013 * YOUNG * height * width**3 / (6 * LENGTH**2)
    return {
        "shear": jnp.sqrt(direct**2 + direct * twist * seam / radius + twist**2) - 13_600,
        "bending": 6 * load * LENGTH / (width * height**2) - 30_000,
        "sag": 4 * load * LENGTH**3 / (YOUNG * height**3 * width) - 0.25,
        "buckling": load - buckling * (1 - height / (2 * LENGTH) * (YOUNG / (4 * SHEAR)) ** 0.5),
        "weld fits": weld - width,
    }


loads = np.linspace(2000, 10_000, 33)
result = psajax.minimize(
    cost,
    x0={"weld": 1.0, "seam": 5.0, "height": 5.0, "width": 1.0},
    bounds={"weld": (0.125, 2), "seam": (0.1, 10), "height": (0.1, 10), "width": (0.1, 2)},
    constraints=limits,
    runs=len(loads),
    run_args=loads,
    max_evals=10_000,
)
for load, cost_per_step, feasible in list(zip(loads, result.fun, result.feasible, strict=True))[::8]:
    print(f"{load:6.0f} lb: ${cost_per_step:.4f}" if feasible else f"{load:6.0f} lb: no design")
