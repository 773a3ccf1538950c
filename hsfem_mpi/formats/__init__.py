"""The HDF5 formats: model, checkpoint and result."""
