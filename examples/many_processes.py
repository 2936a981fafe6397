"""One large solve and a multi-start, spread over several processes.

Run it with no arguments to launch two processes on this machine. On a cluster, run on each host:

    python many_processes.py --coordinator HOST:PORT --processes N --rank I
"""

import argparse
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp

import jaxcg


def work(coordinator, processes, rank):
    jax.distributed.initialize(coordinator, processes, rank, coordinator_bind_address=coordinator)
    mesh = jax.make_mesh((jax.device_count(),), ("devices",), (jax.sharding.AxisType.Auto,))
    split = jax.NamedSharding(mesh, jax.P("devices"))

    def uniform(shape):
        """Each process creates only its own part."""
        draw = jax.jit(jax.random.uniform, static_argnums=1, out_shardings=split)
        return draw(jax.random.key(0), shape, minval=-2, maxval=2)

    def smoothing(x, signal):
        return jnp.sum(jnp.cosh(x - signal)) + 5 * jnp.sum((x - jnp.roll(x, 1)) ** 2)

    signal = uniform((100_000 * jax.device_count(),))
    result = jaxcg.solve(smoothing, signal, args=(signal,), gtol=1e-4)
    starts = uniform((500 * jax.device_count(), 3))
    runs = jaxcg.multistart(lambda x: jnp.sum(x**4 - 2 * x**2 + x), starts)
    assert result.success and runs.best.success
    if rank == 0:
        print(f"{result.x.size} unknowns in {result.nit} iterations, as {result.x.sharding.spec}")
        print(f"best of {len(starts)} starts: {runs.best.fun:.5f} at {runs.best.x}")


def launch_locally(processes):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, __file__, "--coordinator", address, "--processes", str(processes)]
    workers = [subprocess.Popen([*command, "--rank", str(rank)]) for rank in range(processes)]
    sys.exit(max(abs(worker.wait()) for worker in workers))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--coordinator", help="the address of rank 0")
    parser.add_argument("--processes", type=int, default=2)
    parser.add_argument("--rank", type=int, default=0)
    options = parser.parse_args()
    if options.coordinator:
        work(options.coordinator, options.processes, options.rank)
    else:
        launch_locally(options.processes)
