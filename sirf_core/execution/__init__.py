"""Running a job: workers, batches, progress and the cluster."""
