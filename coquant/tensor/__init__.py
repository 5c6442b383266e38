"""The packed weight, and the packed form of keys and values."""

from coquant.tensor import dispatch  # noqa: F401 - registers the weight's operators
from coquant.tensor.cache_codec import CacheCodec
from coquant.tensor.subspace_tensor import SiteFormat, SubspaceQuantizedTensor

__all__ = ["CacheCodec", "SiteFormat", "SubspaceQuantizedTensor"]
