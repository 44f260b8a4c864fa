"""Networks that this project did not write: a user's module, or an ONNX file from any framework.

Such a network is first made a graph for exactly one cell, in which every shape is known (`one_cell`). The native
plan is lowered from that graph, and the bundle's ONNX graphs are made by giving it an axis of cells (`any_cells`).
So it does not matter whether the network's code or its exporter froze the size of the batch.
"""
