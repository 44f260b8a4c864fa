"""From a checkpoint to a verified bundle: ONNX, quantization, the native plan, and the checks."""

import celltide  # noqa: F401  (it keeps this package's old module paths importing)
