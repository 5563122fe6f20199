"""The lock agent: an ordinary D-Bus client that can lock, and nothing else."""
