"""What repeats the step: a loop, lanes of replications, devices, and rounds for the host."""
