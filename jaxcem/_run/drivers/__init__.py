"""What repeats the step: the loop, lanes of replications, devices and rounds."""
