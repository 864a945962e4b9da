"""How the work is run: threads, BLAS, interrupts, compiling and tiled products."""
