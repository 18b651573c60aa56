"""PyMC distributions. They use PyTensor and PyMC only, so NUTS and forward sampling work."""
