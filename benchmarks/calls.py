"""What a repeated eager call costs, since each one traces `f` again."""

import functools

import jax
import timing
import workloads

import jaxcg

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    f, x0, args, _ = workloads.springs(100)
    state = jaxcg.init(f, x0, args=args)
    calls = {
        "solve": lambda: jaxcg.solve(f, x0, args=args).x,
        "step": lambda: jaxcg.step(f, state, args=args).x,
        "jitted solve": functools.partial(jax.jit(lambda x: jaxcg.solve(f, x, args=args).x), x0),
        "eager jax.grad(f)": lambda: jax.grad(f)(x0, *args),
    }
    timing.race(calls, rounds=1)
    results = timing.race(calls, rounds=101)
    for name, (_, seconds) in results.items():
        print(f"{name:20}{1e3 * seconds:6.2f} ms")
