"""Matrix-free C kernels for the CPU, compiled on first use."""
