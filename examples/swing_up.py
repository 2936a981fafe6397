"""A cart swings its pole up with the least effort: 2,005 unknowns, with the dynamics as rows."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxcg

jax.config.update("jax_enable_x64", True)
t, h = np.linspace(0, 2, 401, retstep=True)


def defects(p):
    """By how much the trapezoid rule misses each step."""
    (_, angle, speed, spin), force = p["state"].T, p["force"]
    s, c = jnp.sin(angle), jnp.cos(angle)
    push = (force + 0.3 * s * (0.5 * spin**2 + 9.81 * c)) / (1 + 0.3 * s**2)
    rates = jnp.stack([speed, spin, push, -2 * (push * c + 9.81 * s)], axis=1)
    return jnp.diff(p["state"], axis=0) - h * (rates[1:] + rates[:-1]) / 2


# The place, the angle and their rates. The first and the last row stay as they are.
state = np.outer(t / 2, [1, np.pi, 0, 0])
is_end = np.isin(t, [0, 2])[:, None] & np.ones(4, bool)
result = jaxcg.solve(
    lambda p: jnp.trapezoid(p["force"] ** 2, dx=h),
    {"state": state, "force": 0 * t},
    constraints=jaxcg.Constraint(defects, equals=0),
    bounds=({"force": -12}, {"force": 12}),
    fixed={"state": is_end, "force": False},
    preconditioner="sparse",
)
print(f"{result.message}\n{result.nfev} evaluations, violation {result.violation:.0e}")
assert result.success

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 2.8), width_ratios=(1, 1), layout="tight")
for time, (place, angle, *_) in zip(t[::16], result.x["state"][::16], strict=True):
    pole = [place, place + 0.5 * np.sin(angle)], [0, -0.5 * np.cos(angle)]
    left.plot(*pole, "o-", markevery=[1], color=plt.cm.viridis(time / 2))
left.set(aspect="equal", xlabel="place (m)", title="The pole, from dark to light")
right.plot(t, result.x["force"])
right.set(xlabel="time (s)", title="The force (N), limited to ±12")
figure.savefig("swing_up.svg")
