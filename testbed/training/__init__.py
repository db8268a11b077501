"""From channels to a checked ONNX file. Only `curves`, `data` and `plan` can be imported without torch."""
