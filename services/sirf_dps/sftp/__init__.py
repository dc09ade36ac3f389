"""The SFTP side of the service: who may log in, what they may do, and the log of it."""
