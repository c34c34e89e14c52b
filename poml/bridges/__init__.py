"""Networks, features, kernels, adversaries and the two moments: tensors in, tensors out."""
