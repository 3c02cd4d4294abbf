"""What a worker process keeps between steps: loaded agents, leases, and the threads that run tools."""
