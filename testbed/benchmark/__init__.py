"""Our solvers beside what a researcher would otherwise use: time, loss, memory and growth."""
