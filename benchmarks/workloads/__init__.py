"""Each module here lists its workloads in `WORKLOADS`, and imports a peer only to run it."""
