"""The S3 back end."""
