"""The grids that start workers and run replicas. `choice.adapt` picks one."""
