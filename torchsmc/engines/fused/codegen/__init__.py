"""The second stage: a graph, and the time loop around it, become LLVM text."""
