"""What the algorithms compute their scores from."""

import jax.numpy as jnp
from jax import Array, lax

from jaxbandit._core.tally import Tally
from jaxbandit.confidence import Samples
from jaxbandit.protocol import Context


def samples_of(context: Context, arm: Array, seen: Tally) -> Samples:
    """An arm as a confidence bound sees it. The caller masks the result for unpulled arms."""
    count = jnp.maximum(seen.count, 1)
    return Samples(count, seen.mean, context.sigma_of(arm), context.low, context.high)


def fewest_pulls(count: Array) -> Array:
    """A priority that falls with each pull: a count's bits order floats exactly, past 2²⁴ too."""
    return -lax.bitcast_convert_type(jnp.minimum(count, 0x7E000000) + 0x00800000, jnp.float32)
