"""PyTorch tensors, on the CPU or on a GPU."""
