"""The plain ONNX file: one step and one horizon of a bundle, for other runtimes (docs/onnx.md)."""
