"""Compile each Triton kernel for two GPU generations. Run apart, since the interpreter must be off."""

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from wtv_torch.kernels.triton import backend, kernels

for name, kernel in vars(kernels).items():
    if isinstance(kernel, triton.JITFunction) and not name.startswith("_"):
        for capability, real in (80, "fp32"), (90, "fp32"), (80, "fp64"):
            types = dict.fromkeys(kernels.SIZES, "i32") | {"steeps": "*i8", "relaxation": "fp32", "BLOCK": "constexpr"}
            signature = {argument: types.get(argument, f"*{real}") for argument in kernel.arg_names}
            source = ASTSource(kernel, signature, constexprs={"BLOCK": backend.BLOCK})
            code = triton.compile(source, target=GPUTarget("cuda", capability, 32)).asm
            assert code["cubin"]
            assert f"sm_{capability}" in code["ptx"]
            assert "atom." not in code["ptx"]
        print(name)
