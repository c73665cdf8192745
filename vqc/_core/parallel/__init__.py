"""Spreading work over batches, cores, devices and processes, within the memory."""
