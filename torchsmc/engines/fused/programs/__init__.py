"""The last stage: LLVM text becomes machine code, and jobs run on it."""
