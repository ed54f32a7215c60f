"""What the host driver asks of XLA on a CPU. A probe drops the options that a release lacks."""

from jaxnest.drivers.cores import is_on_cpu
from jaxnest.numerics.kernels import Options, accepted

# XLA uses only half of a vector unit of 512 bits unless it is told. Other CPUs ignore this.
_WIDE = (("xla_cpu_prefer_vector_width", 512),)
# XLA would also hand long sums to a library, which makes a fit to many data up to 4 times slower.
_OWN_SUMS = (("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_DOT"),)
# An older code generator that some releases of XLA still have, and less optimising by LLVM. Each
# shortens compiling, and leaves the sampler's code as fast.
_QUICK = ("xla_cpu_use_fusion_emitters", False), ("xla_backend_optimization_level", 1)
# XLA divides each operation among the cores too, which beside threads wastes a third of them.
_UNDIVIDED = (("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),)


def _on_cpu(options: Options) -> Options:
    return accepted(options) if is_on_cpu() else ()


def quick_options() -> Options:
    return _on_cpu(_QUICK)


def heavy_options(in_threads: bool = False) -> Options:
    """For kernels that hold a heavy model."""
    return _on_cpu(_WIDE + _OWN_SUMS + _UNDIVIDED * in_threads)
