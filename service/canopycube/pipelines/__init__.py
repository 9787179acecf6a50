"""The steps from a Plan to a cube's layers. Every task reads, calls kernels, writes, and can safely run twice."""
