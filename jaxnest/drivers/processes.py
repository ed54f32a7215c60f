"""What the processes of a distributed run must agree on.

All of them join in each batch. If one goes its own way, they hang, or pair the wrong batches.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec


def sharding_over(devices: tuple, *axes: str) -> NamedSharding:
    return NamedSharding(Mesh(np.array(devices), ("runs",)), PartitionSpec(*axes))


def spans_processes(devices: tuple | None) -> bool:
    return len({device.process_index for device in devices or ()}) > 1


def least_of_hosts(number: int, devices: tuple | None) -> int:
    """Every process must call this at the same point of the run."""
    if devices is None or not spans_processes(devices):
        return number
    with jax.core.eval_context():
        own, split = np.full(len(devices), number, np.int32), sharding_over(devices, "runs")
        shared = jax.make_array_from_callback(own.shape, split, own.__getitem__)
        return int(jax.jit(jnp.min, out_shardings=sharding_over(devices))(shared))


def check_in_step(num_evals: int, devices: tuple | None) -> None:
    """Each process saves by its own clock, so checkpoints on separate disks differ."""
    least, most = least_of_hosts(num_evals, devices), -least_of_hosts(-num_evals, devices)
    if least != most:
        raise ValueError(
            f"The processes would go on from different states, of {least:,} and {most:,} "
            "evaluations. Give them one checkpoint on a shared disk, or copy one of their "
            "checkpoints over the others."
        )
