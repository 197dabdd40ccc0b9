"""Matrix-free Triton kernels for NVIDIA GPUs."""
