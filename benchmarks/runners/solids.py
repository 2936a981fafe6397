"""Neo-Hookean solids in three dimensions, beside a Newton loop on PARDISO.

    python benchmarks/run.py solids steps | first | shapes

Only `first` counts compiling. Each timed run finds its structure anew.
"""

import argparse
import functools
import time

import jax
import numpy as np
from problems import solids

import jaxcg
from runners import timing
from runners.sparse import forget

LOADS = (0.25, 0.5, 0.75, 1.0)


def solve(solid, start, load=1.0, preconditioner="sparse", **options):
    result = jaxcg.solve(
        solid.energy, start, args=(load,), preconditioner=preconditioner, **options
    )
    return jax.block_until_ready(result)


def seconds(call):
    began = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - began


def gradient_time(solid):
    gradient = functools.partial(jax.jit(jax.grad(solid.energy)), solid.rest)
    gradient()
    return timing.race({"gradient": gradient}, 10)["gradient"][1]


def steps():
    """The beam in four load steps, and the derivative of its tip's height by the load."""
    from peers.newton import Newton

    for is_regular in (True, False):
        beam = solids.beam(is_regular=is_regular)
        peer, tip = Newton(beam), np.zeros_like(beam.rest)
        tip[np.argmax(beam.nodes.sum(1)), 2] = 1

        def ours(beam=beam):
            forget()
            start = beam.rest
            for load in LOADS:
                start = solve(beam, start, load).state
            return start

        def theirs(peer=peer):
            peer.forget()
            return functools.reduce(
                lambda last, load: peer.solve(last[0], load), LOADS, (peer.solid.rest,)
            )

        solve(beam, solve(beam, beam.rest, maxiter=1).state, maxiter=1)
        peer.step(beam.rest, tip), peer.both(beam.rest, 1.0), peer.by_load(beam.rest, 1.0)
        (state, own), ((u, value), other) = seconds(ours), seconds(theirs)
        assert state.status == jaxcg.Status.CONVERGED and np.isclose(state.fun, value, rtol=1e-10)
        print(f"regular {is_regular}: {own:.1f} s, {own / other:.2f} of the peer's time")
        slope = jax.grad(lambda load, v=(beam, state), w=tip: (solve(*v, load).x * w).sum())
        slope(1.0)
        (found, own), (truth, other) = (
            seconds(lambda f=slope: f(1.0)),
            seconds(functools.partial(peer.slope, u, 1.0, tip)),
        )
        assert np.isclose(found, truth, rtol=1e-5)
        print(f"  the derivative: {own:.2f} s, {own / other:.2f} of the peer's time", flush=True)


def first():
    """A first plain call from rest, in the time of the solid's gradients."""
    block = solids.laminate()
    unit = gradient_time(block)
    for preconditioner in ("sparse", None):
        jax.clear_caches()
        forget()
        result, own = seconds(functools.partial(solve, block, block.rest, 1.0, preconditioner))
        print(
            f"{preconditioner}: {own:.1f} s, {own / unit:.0f} gradients, success {result.success}"
        )


def shapes():
    """Other solids, with their compiling."""
    beam, small = solids.beam(), solids.laminate(15)
    jobs = {
        "a beam on a floor": (beam, {"bounds": beam.floor(5.0)}),
        "a block on unstructured tetrahedra": (solids.laminate(20, False), {}),
        "a block": (solids.laminate(32), {}),
    }
    for name, (solid, options) in jobs.items():
        result, own = seconds(functools.partial(solve, solid, solid.rest, **options))
        print(
            f"{name}: {solid.rest.size:,} unknowns, {own:.0f} s, {result.nfev} evaluations,",
            f"success {result.success}",
            flush=True,
        )
    solve(small, small.rest)
    forget()
    _, least = seconds(lambda: solve(small, small.rest))
    print(f"ten times the unknowns take {own / least:.0f} times as long")


def main():
    parts = {part.__name__: part for part in (steps, first, shapes)}
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("part", choices=parts)
    jax.config.update("jax_enable_x64", True)
    parts[parser.parse_args().part]()


if __name__ == "__main__":
    main()
