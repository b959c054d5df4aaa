"""Runs lazy computations into outputs: inside a memory limit, on threads or a cluster, and safe to kill."""
