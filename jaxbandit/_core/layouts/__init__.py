"""How per-arm state is stored on each kind of device. See docs/reference/architecture.md."""

from jaxbandit._core.layouts.base import Layout
from jaxbandit._core.layouts.cpu import Cpu
from jaxbandit._core.layouts.dense import Dense
from jaxbandit._core.layouts.gpu import Gpu
from jaxbandit._core.layouts.in_step import InStep
from jaxbandit._core.layouts.tpu import Tpu
from jaxbandit.protocol import Context

_BY_NAME: dict[str, type[Layout]] = {
    "in_step": InStep,
    "cpu": Cpu,
    "gpu": Gpu,
    "tpu": Tpu,
    "dense": Dense,
}


def layout_of(context: Context) -> Layout:
    return _BY_NAME[context.layout](context.fan_out)
