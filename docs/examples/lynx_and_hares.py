"""Fit Lotka and Volterra's equations to the pelts that the Hudson's Bay Company bought from 1900 to 1920.

The counts, in thousands, are Hewitt's (1921), as tabulated by Howard (2009).
"""

import diffrax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import psajax

jax.config.update("jax_enable_x64", True)
hares = [30, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22, 25.4, 27.1, 40.3, 57, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6]
lynx = [4, 6.1, 9.8, 35.2, 59.4, 41.7, 19, 13, 8.3, 9.1, 7.4, 8, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7]
years, pelts = np.arange(21.0), np.array([[*hares, 16.2, 24.7], [*lynx, 10.1, 8.6]]).T


def growth(_, logs, p):
    prey, predators = jnp.exp(logs)
    return jnp.array([p["births"] - p["predation"] * predators, p["conversion"] * prey - p["deaths"]])


def log_populations(p, times):
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(growth),
        diffrax.Tsit5(),
        *(0, 20, 0.5, jnp.log(p["first"]), p),
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-6),
        adjoint=diffrax.ForwardMode(),  # the default is reverse mode, which takes a pass for each residual
        max_steps=150,
        throw=False,  # far from the fit many solves fail, and an error would end the whole batch
    )
    return jnp.where(solution.result == diffrax.RESULTS.successful, solution.ys, jnp.nan)


def residuals(p, log_pelts):
    return log_populations(p, years) - log_pelts


def resampled(fit, count):
    """Data sets in which the years have swapped their misfits."""
    draws = np.random.default_rng(0).integers(len(years), size=(count, len(years)))
    return np.log(pelts) + fit.residuals - fit.residuals[draws]


def decade(p):
    """A sigma0 with which each parameter is searched about a decade either way."""
    return jax.tree.map(lambda value: 9 * value, p)


guess = {"births": 0.3, "predation": 0.1, "deaths": 0.3, "conversion": 0.1, "first": np.array([10.0, 10.0])}

if __name__ == "__main__":
    fit = psajax.least_squares(residuals, guess, decade(guess), log_scale=True, args=(np.log(pelts),))
    settings = {"log_scale": True, "max_evals": 200}
    again = psajax.least_squares(residuals, fit.x, decade(fit.x), runs=200, run_args=(resampled(fit, 200),), **settings)
    for name, value in fit.x.items():
        print(f"{name}: {value.round(4)} ± {fit.stderr[name].round(4)}; bootstrap ± {again.x[name].std(0).round(4)}")

    times = np.linspace(0, 20, 200)
    for kind, seen, curve in zip(("hares", "lynx"), pelts.T, np.exp(log_populations(fit.x, times)).T, strict=True):
        plt.plot(1900 + years, seen, "o", color=plt.plot(1900 + times, curve, label=kind)[0].get_color())
    plt.gca().set(ylabel="pelts, thousands", xticks=range(1900, 1921, 5))
    plt.legend()
    plt.savefig("lynx_and_hares.png")
