"""The least effort that takes a point mass from rest to rest, around two obstacles."""

import jax
import jax.numpy as jnp
import numpy as np
from matplotlib import pyplot

import jaxcg

STEPS, GOAL = 50, np.array([10.0, 0.0])
CENTRES, RADII = np.array([[3.0, 0.4], [7.0, -0.6]]), np.array([1.3, 1.5])


def flight(thrust):
    """The positions and the velocities after each step."""
    velocity = jnp.cumsum(thrust, axis=0) / STEPS
    return jnp.cumsum(velocity, axis=0) / STEPS, velocity


def arrival(thrust):
    position, velocity = flight(thrust)
    return {"position": position[-1], "velocity": velocity[-1]}


def clearance(thrust):
    return jnp.linalg.norm(flight(thrust)[0][:, None] - CENTRES, axis=-1)


def main():
    jax.config.update("jax_enable_x64", True)
    constraints = [
        jaxcg.Constraint(arrival, equals={"position": GOAL, "velocity": 0}),
        jaxcg.Constraint(clearance, lower=RADII),
    ]
    straight = np.linspace([60, 0], [-60, 0], STEPS)  # through both obstacles
    result = jaxcg.solve(lambda u: jnp.mean(u**2), straight, constraints=constraints)
    print(f"{result.message}\nviolation {result.violation:.0e}, {result.nfev} evaluations")

    path, touches = flight(result.x)[0], (result.multipliers[1] != 0).any(axis=1)
    figure, axes = pyplot.subplots(figsize=(7, 3), layout="constrained")
    for centre, radius in zip(CENTRES, RADII, strict=True):
        axes.add_patch(pyplot.Circle(centre, radius, color="silver"))
    axes.plot(*path.T, ".-")
    axes.plot(*path[touches].T, "o", label="where a multiplier is not 0")
    axes.set_aspect("equal")
    axes.legend(loc="upper right")
    figure.savefig("obstacle_path.svg")


if __name__ == "__main__":
    main()
