"""Other solvers, run side by side with ours, and the recorded counts of those that are not."""
