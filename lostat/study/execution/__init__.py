"""Running one block of replications, in the driver or in a worker."""
