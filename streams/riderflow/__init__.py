"""Rider billing for wires utilities. The public Python API is `riderflow.api`."""
