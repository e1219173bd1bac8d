"""Running a lab and its controller together, for trials and storms of faults."""
