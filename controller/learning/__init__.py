"""Learned solvers: features, networks and ONNX inference."""
