"""The offline stage: probes, moments, local bases and the coupled matrix."""
