"""What `handlerd setup` finds out about a token and this machine, and what it plans to do."""
