"""The kernels behind `Projector`, `fbp` and `solve`: one module a backend, all with the interface of `Backend`."""
