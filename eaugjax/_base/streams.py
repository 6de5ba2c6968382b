"""Seeds, and the independent random streams that come from one."""

import enum

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from eaugjax._base.errors import InputError
from eaugjax._base.precision import traced

Seed = int | Array


class Stream(enum.IntEnum):
    """What a stream of a test is for."""

    SHARED_BOOTSTRAP = 0
    REFINEMENT = 1
    MORE_DRAWS = 2
    FOLDS = 9
    BERNOULLI_DRAWS = 10
    CALIBRATION = 11


def key_data(seed: Seed) -> np.ndarray:
    """The two words of a threefry key, whichever generator JAX is set to use."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    words = np.asarray(seed)
    if words.dtype == np.uint32 and words.shape in ((2,), (4,)):
        return words if words.size == 2 else derive(words[:2], *words[2:].tolist())
    if words.shape or words.dtype.kind not in "iu":
        raise InputError(f"seed must be an integer or one JAX key, not {seed!r}.")
    return np.array(divmod(int(words) % 2**64, 2**32), dtype=np.uint32)


def derive(key: np.ndarray, *labels: int) -> np.ndarray:
    """Key words for a stream that is independent of ``key``'s own and of other labels'."""
    return np.random.SeedSequence(key.tolist(), spawn_key=labels).generate_state(2)


def as_key(words: np.ndarray | Array) -> Array:
    """The JAX key for two key words."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def _mixed(words: Array) -> Array:
    """Two words from the four of another generator's key."""
    key = jax.random.fold_in(jax.random.fold_in(as_key(words[:2]), words[2]), words[3])
    return jax.random.key_data(key)


def key_words(seed: Seed) -> np.ndarray | Array:
    """The two words of a seed that may be traced. They are the same whether or not it is."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        seed = jax.random.key_data(seed)
    if np.shape(seed) == (4,) and jnp.result_type(seed) == jnp.uint32:
        return _mixed(jnp.asarray(seed))
    if not traced(seed):
        return key_data(seed)
    words = jnp.asarray(seed)
    if words.shape == () and jnp.issubdtype(words.dtype, jnp.integer):
        sign = jnp.where(words < 0, -1, 0)
        high = words >> 32 if words.dtype.itemsize == 8 else sign
        return jnp.stack([high.astype(jnp.uint32), words.astype(jnp.uint32)])
    if words.dtype != jnp.uint32 or words.shape != (2,):
        raise InputError(f"key must be an integer or one JAX key, not {seed!r}.")
    return words
