"""From channels to a checked ONNX file. `curves`, `data` and `plan` need no torch."""
