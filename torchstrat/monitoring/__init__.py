"""Consumers of `Step`: TensorBoard, the progress bar and figures."""
