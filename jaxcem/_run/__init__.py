"""Running a method: the loop, stopping, results, batches and gradients."""
