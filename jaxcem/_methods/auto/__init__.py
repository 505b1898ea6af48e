"""The default method: CMA, its scales, the box transform and the restart policy."""
