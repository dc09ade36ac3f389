"""What the services have in common when a test runs them as processes."""

from pathlib import Path


class ServiceProcess:
    """A subclass has ``start``, which sets ``process`` and returns the service."""

    def peak_memory(self):
        """Return the most bytes that the process has held."""
        status = Path(f"/proc/{self.process.pid}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) << 10

    def kill(self):
        self.process.kill()
        self.process.wait()

    def stop(self):
        """Ask for a clean stop, and return the exit code."""
        self.process.terminate()
        return self.process.wait()

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.stop()
