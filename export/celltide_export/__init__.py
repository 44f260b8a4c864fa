"""From a checkpoint to a verified bundle: ONNX, quantization, the native plan, and the checks."""
