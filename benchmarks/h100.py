"""Compile for an H100 without one, and read off what the program would launch and move.

It needs XLA's plugin for CUDA, and JAX_PLATFORMS=cpu: see docs/reference/benchmarks.md.
"""

import functools
import math
import re
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies

BANDWIDTH = 3_352_320_000_000  # bytes a second, of the SXM card's memory
LINK = 64e9  # and of PCIe 5.0 with 16 lanes, one way

# XLA's GpuTargetConfigProto, with the figures that an H100 SXM reports.
_TARGET = f"""
gpu_device_info {{
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  memory_bandwidth: {BANDWIDTH} device_memory_size: 84929347584 l2_cache_size: 52428800
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472 registers_per_block_limit: 65536 registers_per_core_limit: 65536
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  cuda_compute_capability {{ major: 9 }}
}}
platform_name: "CUDA" runtime_version {{ major: 13 }} dnn_version_info {{ major: 9 minor: 12 }}
device_description_str: "NVIDIA H100 80GB HBM3"
"""
_FREE = {"parameter", "constant", "get-tuple-element", "tuple", "bitcast"}
_INSTRUCTION = re.compile(r"\s*(?:ROOT )?%(\S+) = (\(.*?\)|\S+) ([\w-]+)\(([^)]*)\)(.*)")


@functools.cache
def device():
    found = topologies.get_topology_desc("h100", "cuda", target_config=_TARGET, topology="1x1x1")
    return found.devices[0]


def compiled(fn, *arguments):
    sharding = jax.sharding.SingleDeviceSharding(device())

    def on_device(x):
        return jax.ShapeDtypeStruct(np.shape(x), jax.typeof(x).dtype, sharding=sharding)

    return jax.jit(fn).lower(*jax.tree.map(on_device, arguments)).compile()


class _Instruction(NamedTuple):
    size: int  # of its result, in bytes
    kind: str
    operands: list[str]
    rest: str


def _size(shapes):
    arrays = re.findall(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]", shapes)
    return sum(
        int(bits or 8) // 8 * math.prod(map(int, re.findall(r"\d+", x))) for bits, x in arrays
    )


def _computations(text):
    found = {}
    for entry, name, body in re.findall(r"(?ms)^(ENTRY )?%(\S+) \([^\n]*\{\n(.*?)^\}", text):
        lines = filter(None, map(_INSTRUCTION.match, body.splitlines()))
        found[entry or name] = {
            x[1]: _Instruction(_size(x[2]), x[3], re.findall(r"%([\w.-]+)", x[4]), x[5])
            for x in lines
        }
    return found


def _read_by(fusion):
    """All of each parameter, but for one of which the kernel takes only some slices."""

    def of(name):
        users = {k: x for k, x in fusion.items() if name in x.operands}
        parts = (
            of(k)
            if x.kind == "bitcast"
            else x.size
            if x.kind in ("slice", "dynamic-slice", "gather")
            else math.inf
            for k, x in users.items()
        )
        return min(fusion[name].size, sum(parts)) if users else fusion[name].size

    return sum(of(name) for name, x in fusion.items() if x.kind == "parameter")


def work(program):
    """The kernels launched, and the bytes that they read and write.

    A loop's count times its trips. Of a conditional's branches the lightest counts, since in these
    programs the only other is the series for rates near zero. Copies count as kernels.
    """
    computations = _computations(program.as_text())

    def of(name):
        own, total = computations[name], np.zeros(2)
        for x in own.values():
            called = re.findall(r"%([\w.-]+)", x.rest)
            if x.kind == "while":
                trips = re.search(r'known_trip_count":\{"n":"(\d+)', x.rest)
                body = of(re.search(r"body=%([\w.-]+)", x.rest)[1])
                total += body * int(trips[1]) if trips else math.inf
            elif x.kind in ("conditional", "call"):
                total += min((of(k) for k in called if k in computations), key=tuple)
            elif x.kind == "fusion":
                total += 1, x.size + _read_by(computations[called[0]])
            elif x.kind not in _FREE:
                total += 1, x.size + sum(own[k].size for k in x.operands)
        return total

    return tuple(of("ENTRY "))
