"""The packed weight."""

from coquant.tensor import dispatch  # noqa: F401 - registers the weight's operators
from coquant.tensor.subspace_tensor import SiteFormat, SubspaceQuantizedTensor

__all__ = ["SiteFormat", "SubspaceQuantizedTensor"]
